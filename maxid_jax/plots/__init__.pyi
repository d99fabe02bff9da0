from .style import COLOURS as COLOURS
from .studies import study_coverage as study_coverage
from .studies import study_estimates as study_estimates
from .studies import study_probabilities as study_probabilities
