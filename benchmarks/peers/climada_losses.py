"""Run by CLIMADA's own Python: prints its losses, as JSON, for the hazard, exposure and damage in a folder."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from climada.engine import ImpactCalc
from climada.entity import Exposures, ImpactFunc, ImpactFuncSet
from climada.hazard import Hazard

folder = Path(sys.argv[1])
hazard = Hazard.from_hdf5(folder / "hazard.h5")
hazard.check()
assets, curve = pd.read_csv(folder / "exposure.csv"), pd.read_csv(folder / "damage.csv")
exposures = Exposures(lon=assets["lon"], lat=assets["lat"], value=assets["value"], data={"impf_WS": [1] * len(assets)})
function = ImpactFunc("WS", 1, curve["intensity"].to_numpy(), curve["damage_ratio"].to_numpy(), np.ones(len(curve)))
impact = ImpactCalc(exposures, ImpactFuncSet([function]), hazard).impact(save_mat=False)
years = impact.impact_per_year()
print(json.dumps({"average": impact.aai_agg, "by_event": impact.at_event.tolist(), "worst_year": max(years.values())}))
