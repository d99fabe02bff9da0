from .errors import InputError as InputError
from .errors import MaxidWarning as MaxidWarning
from .spatial.sites import Sites as Sites

__version__: str
