from .style import COLOURS as COLOURS
