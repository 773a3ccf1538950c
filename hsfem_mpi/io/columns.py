"""The names that tables give their columns in practice."""

import re
import unicodedata

# In order of preference. They are compared without letter case, punctuation and unit.
_OTHER_NAMES = {
    "x": "easting eastings east xcoord xcoordinate coordx xpos xposition posx pointx utmx xutm "
    "utme utmeasting rechtswert",
    "y": "northing northings north ycoord ycoordinate coordy ypos yposition posy pointy utmy yutm "
    "utmn utmnorthing hochwert",
    "z": "elevation elev zcoord zcoordinate coordz zpos zposition posz pointz",
    "rate": "q flowrate flow pumpingrate pumprate pumpage pumping discharge abstraction "
    "abstractionrate extraction extractionrate withdrawal yield injection injectionrate wellrate "
    "power strength",
    "name": "wellname well wellid wellno wellnumber borehole boreholeid bore label site station "
    "source forcing id",
    "scenario": "scenarioname scenarioid case casename loadcase",
    "value": "conductivity hydraulicconductivity transmissivity permeability k",
    "radius": "wellradius rw boreholeradius",
    "formula": "expression function equation",
}
# These count water that is taken out as positive, unlike a rate.
_WITHDRAWAL = re.compile("pump|discharge|abstraction|extraction|withdrawal|yield")
_UNIT_IN_BRACKETS = re.compile(r"(?<=.)(\([^,;|]*\)|\[[^,;|]*\])$")
_BARE_UNIT = re.compile(
    r"(?<=\w)[\s_,/]+(in[\s_]+)?([kcm]?m|ft|[km]?w|l|(m|ft)\^?[23²³]|gp[md]|lps)"
    r"([\s_/]*(per[\s_]*)?(s|sec|min|h|hr|d|day|a|y|yr|year)(-1)?)?$"
)
_LENGTH_UNIT = re.compile(
    r"(?<=[\s_(\[])(km|m|cm|mm|um|[µμ]m|ft|feet|in|inch|inches|mi|deg|degrees)\W*$"
)
_LENGTH_SPELLINGS = {"feet": "ft", "inch": "in", "inches": "in", "degrees": "deg"}
_STATION = re.compile(
    r"(site|station|stn|well|borehole|gauge|location|locatie|filter|scenario)"
    r"(no|nr|id|name|number|nummer|code)?"
)
_LABEL = re.compile(
    r"id|no|nr|index|record|name|units?|x|y|lat(itude)?|lon(gitude)?|unnamed\d+|stateofvalue"
    r"|.*code(column\d+)?"
)
_REMARK = re.compile(
    r".*(flags?|quality|qualifiers?|status|remarks?|comments?|notes?)(column\d+)?"
    r"|bijzonderheid|opmerking"
)
# No longer title is a name that means something here.
_LONGEST_TITLE = 200


def title_key(title: str) -> str:
    """Return a title without letter case and spaces."""
    return "".join(title.replace("\u200b", "").split()).casefold()


def name_key(name: str) -> str:
    """Return what two spellings of one name share: no case, spaces, wide letters or full stop."""
    return title_key(unicodedata.normalize("NFKC", name)).rstrip(".")


def title_stem(title: str) -> str:
    """Return a title's key without a unit in brackets."""
    return _UNIT_IN_BRACKETS.sub("", title_key(title[:_LONGEST_TITLE]))


def title_word(title: str) -> str:
    """Return a title's letters and digits, without a unit in any notation."""
    bare = _BARE_UNIT.sub("", title[:_LONGEST_TITLE].strip().casefold())
    return re.sub(r"[_.:#-]", "", title_stem(bare))


def length_unit_in(title: str) -> str | None:
    """Return the unit at the end of a title such as `Radius (mm)` or `x_km`."""
    match = _LENGTH_UNIT.search(title[:_LONGEST_TITLE].casefold())
    return _LENGTH_SPELLINGS.get(match[1], match[1]) if match else None


def names_of(word: str) -> tuple[str, ...]:
    return (title_key(word), *_OTHER_NAMES.get(word, "").split())


def meanings(titles: list[str], words: tuple[str, ...]) -> set[str]:
    """Return those of the words that some title stands for."""
    present = set(map(title_word, titles))
    return {word for word in words if present.intersection(names_of(word))}


def is_withdrawal(title: str) -> bool:
    return _WITHDRAWAL.match(title_word(title)) is not None


def is_station(title: str) -> bool:
    """Tell whether a column says which station or well each row of a series is from."""
    return _STATION.fullmatch(re.sub(r"[\s_.#-]", "", title.casefold())) is not None


def is_remark(title: str) -> bool:
    """Tell whether a column comments on each row, as `status` and `notes` do."""
    return _REMARK.fullmatch(title_word(title)) is not None


def is_label(title: str) -> bool:
    """Tell whether a column of a series only describes the rows, as a station or a flag does."""
    is_code = title.casefold().endswith("_cd")
    is_named = _LABEL.fullmatch(title_word(title)) is not None
    return is_code or is_named or is_station(title) or is_remark(title)
