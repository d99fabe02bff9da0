from .data.blocks import block_days as block_days
from .data.blocks import block_maxima as block_maxima
from .data.quality import site_coverage as site_coverage
from .data.quality import suspect_values as suspect_values
from .data.site_lists import read_sites as read_sites
from .data.tables import read_table as read_table
from .diagnostics.extremal_coefficient import empirical_extremal_coefficient as empirical_extremal_coefficient
from .diagnostics.max_stability import max_stability_test as max_stability_test
from .diagnostics.pairwise import empirical_chi as empirical_chi
from .diagnostics.pairwise import madogram as madogram
from .errors import InputError as InputError
from .errors import MaxidWarning as MaxidWarning
from .margins.fit import fit_margins as fit_margins
from .margins.multiscale import fit_multiscale_margins as fit_multiscale_margins
from .margins.ranks import rank_transform as rank_transform
from .margins.result import Margins as Margins
from .spatial.sites import Sites as Sites

__version__: str
