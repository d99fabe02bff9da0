"""What a column holds, judged by its heading."""

import re
import unicodedata
from functools import lru_cache

_SYNONYMS = {
    "date": "date dates datetime timestamp datum fecha data yyyymmdd yyyymm yearmonth validtime obsdate messdatum "
    "observationdate startdate period dateutc datetimeutc timeutc localdate aaaammjj aaaammjjhh referencetimestamp "
    "referencetime",
    "time": "time times tijd zeit uhrzeit heure hhmm tid",
    "year": "year years yr yyyy jaar jahr annee ano anno season winter wateryear",
    "month": "month mon mnth mo mm maand monat mois mes",
    "day": "day dd dy dag tag jour dia doy yday",
    "hour": "hour hh hr uur stunde",
    "minute": "minute minutes",
    "site": "station stations stn staid site sites stationid stationsid siteid stnid stationcode sitecode "
    "stationnumber stationno stationnr sitenumber siteno gauge gaugeid locationid id code wmo wmoid "
    "climateid climateidentifier grdcno numposte indicativo estacion codigoestacao stationabbr monitoringlocationid",
    "name": "name names stationname sitename staname location place city naam nom nombre label "
    "stationsname stationsnamn nomusuel",
    "member": "member members memberid realization realisation ensemble ensemblemember ensmember",
    "lon": "lon long lng longitude longitudes lengtegraad lange laenge longitud decimallongitude navlon xlong "
    "geolaenge geogrlaenge",
    "lat": "lat latitude latitudes breedtegraad breite latitud decimallatitude navlat xlat geobreite geogrbreite",
    "x": "x easting eastings xcoord xcoordinate coordx utmx projectionxcoordinate",
    "y": "y northing northings ycoord ycoordinate coordy utmy projectionycoordinate",
    "altitude": "alt altitude elev elevation height hoogte hght stationshoehe alti altitud",
    "element": "element elements elementid variable parameter param parametercode datatype measure quantity",
}
_ROLES = {word: role for role, words in _SYNONYMS.items() for word in words.split()}
_UNIT = re.compile(r"[\s_.]+(?:deg\w*|dd|decimal|wgs ?84|k?m|east|north|west|south|[enws]|utc)$|\s*[(\[°].*")
_OWNER = re.compile(r"^(?:station|site|stn|gauge|geo)(?=lon|lat|elev|alt)")
_NUMBERED = re.compile(r"(?:stations?|gauge|site)(?:id|identifier|number|nummer|nr|no|code)$")
_FLAG = re.compile(
    r"(?:^|[\s_.])(?:[mqs]?flags?|attributes|quality|kvalitet|qualit[aä]t|qc|qn|qualifiers?)(?:$|[\s_.\d])"
)
_QUANTITY = re.compile(
    r"(?:^|[^a-z])(?:values?|val|obs|waarde|wert|valeur|valor|t(?:avg|min|max|mean|as|asmax|asmin|sun|2m|[xng])|pr|prcp|rr"
    r"|prec|prectot\w*|precip\w*|rain(?:fall)?|snow(?:fall|depth)?"
    r"|temp(?:eratur\w*)?|wind(?:speed)?|gusts?|w(?:dir|spd|pgt)|pres(?:sure)?|humidity"
    r"|discharge|(?:stream)?flow|runoff|stage|level|abfluss|niederschlag\w*|neerslag|debit|caudal|q)(?:$|[^a-z])"
)

# Short names that could also be a site's, so that only several together are evidence.
_SHORT_QUANTITY = re.compile(
    r"(?:^|[^a-z])(?:h(?:s|sig|max|m0|mean)|t(?:[zpsed]|m0\d|02)|swh|m(?:wd|wp|sl)|wvht|[ad]pd|[aw]tmp|sst|w[sd]|gst|rh"
    r"|slp|dew\w*|dir(?:ection)?|speed|spread|period|radiation|[sg]rad|evap\w*|pet|swe|vis(?:ibility)?|sunshine|cloud\w*"
    r"|salinity|turbidity|conductivity|ph|surge|tide|residual|v(?:hm0|tpk|tm\d\d|mdr|zmx)|pm(?:10|2\.?5)|no2|so2|o3)(?:$|[^a-z])"
)
_UNIT_WORD = (
    r"(?:[kcm]?m|(?:milli|centi|kilo)?met(?:er|re)s?|ft|feet|in|inch(?:es)?|mi|kts?|kn|knots?|mph|kph|kmh|cfs|cumecs"
    r"|[hk]?pa|mb(?:ar)?|[cfk]|deg(?:rees?)?[ _]?(?:[cfkt]|celsius|fahrenheit)?|celsius|kelvin"
    r"|s|sec|h|hr|hours?|d|days?|kg|ml|[mµu]?g|l|w|m?j|ppm|ppb|per|°[cf]?|%)"
)
_MEASURE = re.compile(rf"(?:0[.,]0*1 ?)?{_UNIT_WORD}(?:[-/ .*^·\d²³⁻¹]{_UNIT_WORD}?)*", re.IGNORECASE)


@lru_cache(maxsize=2**17)
def role(heading: str) -> str | None:
    """The role of a heading, whatever its case, accents and unit: "Longitude (°E)" is "lon"."""
    if heading.isdecimal():
        return None
    text = heading.casefold()
    for _ in range(3):
        text = _UNIT.sub("", text)
    key = letters(text)
    known = _ROLES.get(_OWNER.sub("", key))
    return known or ("site" if _NUMBERED.search(key) else "flag" if _FLAG.search(text) else None)


def names_quantity(heading: str) -> bool:
    """Whether a heading says what was measured, as "Rain (mm)" does, and not where."""
    return bool(_QUANTITY.search(heading.casefold()))


def may_name_quantity(heading: str) -> bool:
    """Also for short names such as "Hs" and "RH"."""
    return names_quantity(heading) or bool(_SHORT_QUANTITY.search(heading.casefold()))


def as_unit(text: str) -> str:
    """The unit of measure that this text is, without its brackets; empty if it is none."""
    text = text.strip("()[] ")
    return text if len(text) < 30 and _MEASURE.fullmatch(text) else ""


def unit_in(heading: str) -> str:
    """The unit in brackets at the end of a heading: "mm" for "Rain (mm)", and nothing for "Salem (OR)"."""
    found = re.search(r"[(\[]([^()\[\]]+)[)\]]$", heading)
    # After a site's name, as in "Gary (IN)", capitals are a region.
    is_region = found and found[1].isalpha() and found[1].isupper() and not may_name_quantity(heading)
    return as_unit(found[1]) if found and not is_region else ""


@lru_cache(maxsize=2**17)
def letters(text: str) -> str:
    """Lower-case letters and digits alone, without accents."""
    if text.isascii():
        return re.sub(r"[^a-z0-9]+", "", text.lower())
    return "".join(char for char in unicodedata.normalize("NFKD", text.casefold()) if char.isalnum())


def site_key(name: str) -> str:
    """The same for all spellings of one site's name."""
    key = "".join(name.casefold().split())
    return key.lstrip("0") or key if key.isdecimal() else key


def natural_order(name: str) -> str:
    """A sort key that puts S2 before S10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())
