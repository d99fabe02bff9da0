from .distribution import cdf as cdf
from .distribution import logcdf as logcdf
from .distribution import logpdf as logpdf
from .distribution import quantile as quantile
