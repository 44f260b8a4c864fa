"""What reporting tools call their columns.

Unless a comment says otherwise, a pattern is for `named`, which compares it with a heading in lower case that has no
spaces, punctuation or bracketed note.
"""

import re

# Columns of times. START and END are the two ends of an interval.
TIME = re.compile(
    r"(period|interval|collection|result|report|rop|local|utc|meas|event|sample|record|log|poll)?(start|begin|end)?"
    r"(date|time|datetime|timestamp|stamp|period|interval|epoch|unix|unixtime|ts|dt|ds|datum|zeit|zeitstempel|uhrzeit"
    r"|fecha|data|day|start|begin|end)(time|stamp|interval)?(start|begin|end)?(utc|local|ms|s|id)?"
)
START = re.compile(r".*(start|begin).*|(time|date)?from(time|date)?")
END = re.compile(
    r"(period|interval|collection|result|report|rop|meas|hour)?(time|date)?(end|stop|to|until)"
    r"(ing|date|time|datetime|timestamp)?(utc|local)?"
)
HOUR = re.compile(r"(start)?(hour|hours|hr|hh|heure|stunde|hora|ora|uhrzeit|hourofday|timeofday|time)(id|utc|ending)?")
MINUTE = re.compile(r"(minute|min|minuto)(id)?")
CALENDAR = ("year", "month", "day")

# Columns that name a cell or a place.
_PLAIN_CELL = re.compile(r"cell")
_CELL_NAME = re.compile(
    r"(eutran|utran|nr|lte|ln|w|[2345]g)?(cell|cel|zelle|cellule|celda|cella)(fdd|tdd|du|cu)?(name)?"
)
_CELL_ID = re.compile(r"(local|eutran|nr|ln)?(cell|cel)(id|identity|no|number|code|key)|ci|eci|ecgi|cgi|nci|ncgi")
_ANY_OBJECT = re.compile(r"(square|grid|area|object|unique|series)(id|name)?|measobjldn|dn|id")
SURELY_CELL = [_PLAIN_CELL, _CELL_NAME, _CELL_ID]
CELL = [*SURELY_CELL, _ANY_OBJECT]  # of several such columns, the one that comes first here stands for the cell
SITE = re.compile(
    r"(site|basestation|station|bs|e?rbs|bts|mrbts|lnbts|[eg]?nodeb?|enb|gnb|ne|managedelement)(name|id|code)?"
)
PART = re.compile(r"(sector|carrier|beam)(name|id|no|number)?")  # of a site
# Things other than cells whose traffic is measured, and that may be numbered.
DEVICE = re.compile(
    r"(item|ap|accesspoint|node|device|sensor|host|tower|antenna|location|zone)(name|id|no|nr|number|code)?"
)
COUNTRY = re.compile(r"country(code)?")

# Numbers that describe a cell or a row, and are no KPI.
ATTRIBUTE = re.compile(
    r"lat|latitude|lon|long|lng|longitude|pci|tac|lac|mcc|mnc|plmn|(e|u|nr)?arfcn|azimuth|index|row|unnamed\d*"
    r"|year|month|week|day|weekday|dayofweek|granularity(period)?(min)?|period|integrity|no|id"
    r"|band|freq(uency)?(band)?|layer"
)

# A table with a row for each counter has its name in one column, and its value in another.
COUNTER = re.compile(
    r"(pm)?(counter|kpi|metric|measure|measurement|meastype|indicator|variable|field|parameter)s?(name|id)?"
)
VALUE = re.compile(r"(counter|kpi|metric|meas)?(value|val|result|wert|valor|valeur)")

# Columns in which a table speaks of its own rows.
PERIOD = re.compile(
    r"(granularity|gp|gran|rop|measurement|reporting|query|period)?(period|duration|interval|granularity|gp)(length)?"
    r"(min\w*|sec\w*|s)?|(测量|统计)?周期|(查询)?粒度"
)
SUSPECT = re.compile(r"(is)?(suspect|unreliable|invalid)(ed)?(interval|data)?(flag)?|sf")
INTEGRITY = re.compile(r"(data)?(integrity|completeness)|完整度")  # the share of an interval that was collected
RELIABLE = re.compile(r"(is|data|result)?(reliab(le|ility)|valid(ity)?|credib(le|ility))(flag)?|可信度|可靠性")

# What such columns hold, in lower case.
YES = frozenset(["true", "yes", "y", "t", "1", "是"])
NO = frozenset(["false", "no", "n", "f", "0", "否"])
SOUND = frozenset(["reliable", "valid", "credible", "loaded", "aggregated", "duplicate", "可信", "可靠"])
UNSOUND = frozenset(["unreliable", "not reliable", "invalid", "suspect", "suspected", "incredible", "不可信", "不可靠"])

# Totals. TOTAL_COLUMNS are squeezed headings, and the two patterns are for text as it stands.
TOTAL_COLUMNS = ("total", "grandtotal", "totals", "sum", "summe", "gesamt", "average", "all", "networktotal")
TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sums?|summe|gesamt\w*|averages?|avg|mean|summary)\b.*", re.IGNORECASE)
SUBTOTAL = re.compile(r".* (sub)?total", re.IGNORECASE)  # as a pivot table labels a group's

# One word of a heading, in lower case.
_KPI_WORDS = re.compile(
    r"traffic|verkehr|trafic|trafico|vol|volume|load|usage|util\w*|throughput|thp|thrp|tput|rate|ratio|users?|ues?"
    r"|dl|ul|down|up|downlink|uplink|download|upload|prbs?|rb|mcs|rnti|rrc|erab|cqi|sinr|rsrp|rsrq|rssi|bler"
    r"|bytes?|bits?|erlangs?"
    r"|[kmgt]b(ps|it|its|yte|ytes)?|count|calls?|sms\w*|internet|data|voice|demand|value|kpi|drops?|latency|delay"
    r"|avg|mean|max|sum|var|attempts?|success|availability|energy|power|subscribers|pm|drb|sessions?|packets?"
)
# A whole heading as it stands: Nokia's M8012C20, anything with a percent sign, or Huawei's L.Thrp.bits.DL.
_KPI_FORMS = re.compile(r"M\d+C\d+|.*%.*|(L|N|VS)(\.[A-Za-z]\w*){2,}")
_ZONE = re.compile(r"(?:utc|gmt)(?![a-z]) ?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?", re.IGNORECASE)


def squeezed(name: str) -> str:
    """A column's name in lower case, with no spaces, punctuation or bracketed note."""
    name = name.casefold()
    without_note = re.sub(r"[(\[].*[)\]]", "", name)
    return re.sub(r"[\W_]", "", without_note or name)


def named(pattern: re.Pattern[str], name: str) -> bool:
    """Whether a column's name fits one of this module's patterns."""
    return bool(pattern.fullmatch(squeezed(name)))


def marks_end(name: str) -> bool:
    """Whether a time column's name says that it holds an interval's end, as `End Time` and `Time (end)` do."""
    return named(END, name) or bool(re.search(r"[(\[].*\bend", name, re.IGNORECASE))


def zone_of(name: str) -> str | None:
    """The zone that a time column's name gives, as in `Time (UTC+08:00)`."""
    match = _ZONE.search(name)
    if not match:
        return None
    if not match["sign"]:
        return "UTC"
    return f"{match['sign']}{match['hours']:0>2}:{match['minutes'] or '00'}"


def is_id(name: str) -> bool:
    """Whether a name's first or last word is `id`, as in `id_ap`, `ap_id`, `Link ID` and `portId`."""
    return bool(re.search(r"^(id|Id|ID)[ _]|[\W_](id|Id|ID)$|[a-z](Id|ID)$", name))


def sounds_like_kpi(name: str) -> bool:
    """Whether a name has a word that KPIs have, as `pmPdcpVolDl` does, or the form of a vendor's counter."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return any(_KPI_WORDS.fullmatch(word.lower()) for word in words) or bool(_KPI_FORMS.fullmatch(name))
