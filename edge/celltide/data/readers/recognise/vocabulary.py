"""What reporting tools call their columns."""

import re

TIME = re.compile(
    r"(period|interval|collection|result|report|rop|local|utc|meas)?(start|begin|end)?"
    r"(date|time|datetime|timestamp|stamp|period|interval|epoch|unix|unixtime|ts|dt|ds|datum|zeit|zeitstempel|uhrzeit"
    r"|fecha|data|day|start|begin|end)(time|stamp|interval)?(start|begin|end)?(utc|local|ms|s|id)?"
)
START = re.compile(r".*(start|begin).*")
END = re.compile(
    r"(period|interval|collection|result|report|rop|meas|hour)?(time|date)?(end|stop)"
    r"(ing|date|time|datetime|timestamp)?(utc|local)?"
)
HOUR = re.compile(r"(start)?(hour|hours|hr|hh|heure|stunde|hora|ora|uhrzeit|hourofday|timeofday|time)(id|utc|ending)?")
MINUTE = re.compile(r"(minute|min|minuto)(id)?")
CALENDAR = ("year", "month", "day")

# In the order in which one of them stands for the cell.
CELL = [
    re.compile(pattern)
    for pattern in (
        r"cell",
        r"(eutran|utran|nr|lte|ln|w|[2345]g)?(cell|cel|zelle|cellule|celda|cella)(fdd|tdd|du|cu)?(name)?",
        r"(local|eutran|nr|ln)?(cell|cel)(id|identity|no|number|code|key)|ci|eci|ecgi|cgi|nci|ncgi",
        r"(square|grid|area|object|unique|series)(id|name)?|measobjldn|dn|id",
    )
]
SITE = re.compile(
    r"(site|basestation|station|bs|e?rbs|bts|mrbts|lnbts|[eg]?nodeb?|enb|gnb|ne|managedelement)(name|id|code)?"
)
PART = re.compile(r"(sector|carrier|beam)(name|id|no|number)?")
COUNTRY = re.compile(r"country(code)?")
ATTRIBUTE = re.compile(
    r"lat|latitude|lon|long|lng|longitude|pci|tac|lac|mcc|mnc|plmn|(e|u|nr)?arfcn|azimuth|index|row|unnamed\d*"
    r"|year|month|week|day|weekday|dayofweek|granularity(period)?(min)?|period|integrity|no|id"
    r"|band|freq(uency)?(band)?|layer"
)
COUNTER = re.compile(
    r"(pm)?(counter|kpi|metric|measure|measurement|meastype|indicator|variable|field|parameter)s?(name|id)?"
)
VALUE = re.compile(r"(counter|kpi|metric|meas)?(value|val|result|wert|valor|valeur)")
PERIOD = re.compile(
    r"(granularity|gp|gran|rop|measurement|reporting|query|period)?(period|duration|interval|granularity|gp)(length)?"
    r"(min\w*|sec\w*|s)?|(测量|统计)?周期|(查询)?粒度"
)
SUSPECT = re.compile(r"(is)?(suspect|unreliable|invalid)(ed)?(interval|data)?(flag)?|sf")
INTEGRITY = re.compile(r"(data)?(integrity|completeness)|完整度")  # the share of an interval that was collected
RELIABLE = re.compile(r"(is|data|result)?(reliab(le|ility)|valid(ity)?|credib(le|ility))(flag)?|可信度|可靠性")
YES, NO = frozenset(["true", "yes", "y", "t", "1", "是"]), frozenset(["false", "no", "n", "f", "0", "否"])
SOUND = frozenset(["reliable", "valid", "credible", "loaded", "aggregated", "duplicate", "可信", "可靠"])
UNSOUND = frozenset(["unreliable", "not reliable", "invalid", "suspect", "suspected", "incredible", "不可信", "不可靠"])
TOTAL_COLUMNS = ("total", "grandtotal", "totals", "sum", "summe", "gesamt", "average", "all", "networktotal")
TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt\w*|average|avg|mean|summary)\b.*", re.IGNORECASE)

SUBTOTAL = re.compile(r".* (sub)?total", re.IGNORECASE)  # as a pivot table labels a group's

_KPI_WORDS = re.compile(
    r"traffic|verkehr|trafic|trafico|vol|volume|load|usage|util\w*|throughput|thp|thrp|tput|rate|ratio|users?|ues?"
    r"|dl|ul|down|up|downlink|uplink|download|upload|prbs?|rb|mcs|rnti|rrc|erab|cqi|sinr|rsrp|rsrq|rssi|bler|bytes?|bits?|erlangs?"
    r"|[kmgt]b(ps|it|its|yte|ytes)?|count|calls?|sms\w*|internet|data|voice|demand|value|kpi|drops?|latency|delay"
    r"|avg|mean|max|sum|var|attempts?|success|availability|energy|power|subscribers|pm|drb|sessions?|packets?"
)


def squeezed(name: str) -> str:
    """A column's name in lower case, with no spaces, punctuation or bracketed note."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]", "", name.casefold()) or name.casefold())


def named(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.fullmatch(squeezed(name)))


def marks_end(name: str) -> bool:
    return bool(END.fullmatch(squeezed(name)) or re.search(r"[(\[].*\bend", name, re.IGNORECASE))


def zone_of(name: str) -> str | None:
    """The zone that a time column's name gives, as in `Time (UTC+08:00)`."""
    found = re.search(r"(?:utc|gmt)(?![a-z]) ?(?:([+-])(\d\d?)(?::?(\d\d))?)?", name, re.IGNORECASE)
    return found and (f"{found[1]}{found[2]:0>2}:{found[3] or '00'}" if found[1] else "UTC")


def sounds_like_kpi(name: str) -> bool:
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return any(_KPI_WORDS.fullmatch(word.lower()) for word in words) or bool(
        re.fullmatch(r"M\d+C\d+|.*%.*|(L|N|VS)(\.[A-Za-z]\w*){2,}", name)
    )
