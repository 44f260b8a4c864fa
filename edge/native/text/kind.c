#include <math.h>
#include <string.h>

#include "kind.h"
#include "words.h"

/* ---- Units. Each list holds phrases for ct_words_hold. ---------------------------------------------------------- */

static const char PERCENT_UNITS[] =
    "%|*％*|percent|percents|percentage|percentages|pct|perc|prozent|porcentaje|porcentagem|pourcent*";
/* An Erlang is the mean number of calls in progress, so it is a rate as well. */
static const char RATE_UNITS[] = "bps|kbps|mbps|gbps|tbps|kbitps|mbitps|pps|/ s|/ sec|/ second|per s|per sec|per second"
                                 "|erl|erlang|erlangs|merl|*爱尔兰*";
static const char PHYSICAL_UNITS[] = "db|dbm|dbw|watt|watts|kw|celsius|° c|℃";
static const char ENERGY_UNITS[] = "wh|kwh|mwh|joule|joules";
static const char DATA_UNITS[] = "bit|bits|kbit|kbits|mbit|mbits|gbit|gbits|byte|bytes|kbyte|kbytes|mbyte|mbytes|gbyte"
                                 "|gbytes|octet|octets|kb|mb|gb|ki b|mi b|gi b|*字节*";
/* Bytes that are held or that describe one thing. They do not add up over time, as bytes that were sent do. */
static const char SIZES[] = "size|length|buffer|queue|memory|mem|per user|per ue";

/* ---- Words ------------------------------------------------------------------------------------------------------ */

static const char MEANS[] = "avg|average|mean|median|percentile|*平均*";
static const char EXTREMES[] = "max|maximum|minimum|*最大*|*最小*";
static const char RATIOS[] = "rate|ratio";
static const char EVENTS[] = "att|attempt|attempts|fail|failure|failures|rej|rel|reached|exceeded|retx";
/* Each bin of a distribution counts samples, whatever was sampled. The last three are Huawei's. */
static const char BINS[] = "dist|distr|distribution|bin|histogram|ch meas cqi|ch meas pdsch mcs|ch meas pusch mcs";
/* A vendor's pmUeThpVolDl and pmUeThpTimeDl are the two sums that a throughput is made of. */
static const char SUMS[] = "vol|volume|time|sum|samp|samples|denom";
/* Shares that are given in percent as a rule. `prb tot` is TS 28.552's RRU.PrbTotDl. */
static const char SHARES_OF_A_WHOLE[] = "util*|availability|success rate|success ratio|drop rate|drop ratio|sr|bler"
                                        "|prb use|prbs use|prb usage|prbs usage|prb tot|prbs tot|humidity";
static const char GAUGES[] =
    "rate|ratio|occupancy|prb load|prbs load|cpu|efficiency|peak|throughput|thp|thrp|thpt|tput|brate|bitrate|speed"
    "|latency|delay|rsrp|rsrq|rssi|rsri|rssp|rssq|sinr|snr|cqi|mcs|temperature|voltage|pee current|tx power|rx power"
    "|tx pwr|active ue|active ues|active user|active users|connected ue|connected ues|connected user|connected users";
/* The Chinese word for a ratio ends these words for a speed too. */
static const char CHINESE_RATIO[] = "*率*";
static const char CHINESE_SPEEDS[] = "*速率*|*吞吐率*|*功率*";

/* ---- The name --------------------------------------------------------------------------------------------------- */

typedef struct {
    const char *text;
    ct_words plain;     /* outside brackets */
    ct_words bracketed; /* in brackets */
} kpi_name;

static void parse_name(const char *text, kpi_name *name) {
    /* In TS 28.552, `.sum` is the total of a measurement's subcounters. It says nothing about time. */
    static const char ALL_SUBCOUNTERS[] = ".sum";
    size_t suffix = sizeof ALL_SUBCOUNTERS - 1;
    size_t length = strlen(text);
    if (length > suffix && strcmp(text + length - suffix, ALL_SUBCOUNTERS) == 0) {
        length -= suffix;
    }
    name->text = text;
    ct_split_name(text, length, &name->plain, &name->bracketed);
}

static bool says(const kpi_name *name, const char *phrases) {
    return ct_words_hold(&name->plain, phrases) || ct_words_hold(&name->bracketed, phrases);
}

static bool is_bin(const kpi_name *name) {
    return says(name, BINS) && !says(name, MEANS);
}

/* The kind that a unit among the words implies, or CT_KIND_ANY. */
static ct_kind kind_of_unit(const ct_words *words) {
    if (ct_words_hold(words, PERCENT_UNITS)) {
        return CT_KIND_PERCENT;
    }
    if (ct_words_hold(words, RATE_UNITS) || ct_words_hold(words, PHYSICAL_UNITS)) {
        return CT_KIND_LEVEL;
    }
    if (ct_words_hold(words, ENERGY_UNITS) || ct_words_hold(words, DATA_UNITS)) {
        return CT_KIND_AMOUNT;
    }
    return CT_KIND_ANY;
}

static ct_kind kind_by_bracketed_unit(const kpi_name *name) {
    /* Watts and volts count only where they stand alone: `(w/o VoLTE)` holds no unit. */
    if (strcmp(name->bracketed.text, " w ") == 0 || strcmp(name->bracketed.text, " v ") == 0) {
        return CT_KIND_LEVEL;
    }
    ct_kind kind = kind_of_unit(&name->bracketed);
    if (strcmp(name->bracketed.text, " tb ") == 0) { /* anywhere else, TB is a transport block */
        kind = CT_KIND_AMOUNT;
    }
    if (kind == CT_KIND_AMOUNT && says(name, SIZES)) {
        return CT_KIND_LEVEL;
    }
    return kind;
}

/* Outside brackets, the word for a unit may be a part of something else, as in `bit rate` and `avg_bytes`. */
static ct_kind kind_by_plain_unit(const kpi_name *name) {
    ct_kind kind = kind_of_unit(&name->plain);
    if (kind != CT_KIND_AMOUNT) {
        return kind;
    }
    if (says(name, SIZES)) {
        return CT_KIND_LEVEL;
    }
    bool is_statistic = says(name, MEANS) || says(name, EXTREMES) || says(name, RATIOS);
    if (is_statistic && !says(name, "total")) {
        return CT_KIND_ANY;
    }
    return CT_KIND_AMOUNT;
}

/* `min` is as often minutes. It is a minimum where it leads the name, or has a capital as in PEE.MinPower. */
static bool is_minimum(const kpi_name *name) {
    if (!ct_words_hold(&name->plain, "min") || says(name, "5 min|15 min|30 min|60 min")) {
        return false;
    }
    return strncmp(name->text, "min", 3) == 0 || strstr(name->text, "Min") || strstr(name->text, "MIN");
}

/* TS 28.552's RRU.PrbAvailDl and RRU.PrbUsedDl are means over the interval. Ericsson's counters, which begin with
 * `pm`, add up the blocks of every subframe. */
static bool is_gauge_of_blocks(const kpi_name *name) {
    bool is_ericsson = strncmp(name->plain.text, " pm ", 4) == 0;
    return !is_ericsson && says(name, "prb|prbs") && says(name, "avail|available|used");
}

static ct_kind kind_by_words(const kpi_name *name) {
    if (says(name, CHINESE_SPEEDS)) {
        return CT_KIND_LEVEL;
    }
    /* TS 28.552's DRB.UEUnresVolDl is a percentage of a volume. */
    if (says(name, CHINESE_RATIO) || says(name, "unres vol")) {
        return CT_KIND_PERCENT;
    }
    if (says(name, MEANS)) {
        return CT_KIND_LEVEL;
    }
    if (says(name, EVENTS) && !says(name, RATIOS) && !says(name, "sr")) {
        return CT_KIND_AMOUNT;
    }
    if (says(name, EXTREMES) || is_minimum(name) || says(name, "rtt|round trip|jitter")) {
        return CT_KIND_LEVEL;
    }
    if (says(name, SUMS)) {
        return CT_KIND_AMOUNT;
    }
    if (says(name, SHARES_OF_A_WHOLE) || says(name, GAUGES) || is_gauge_of_blocks(name)) {
        return CT_KIND_LEVEL;
    }
    return CT_KIND_AMOUNT;
}

static ct_kind kind_of_name(const kpi_name *name) {
    ct_kind kind = kind_by_bracketed_unit(name);
    if (kind == CT_KIND_ANY && is_bin(name)) {
        kind = CT_KIND_AMOUNT;
    }
    if (kind == CT_KIND_ANY) {
        kind = kind_by_plain_unit(name);
    }
    if (kind == CT_KIND_ANY) {
        kind = kind_by_words(name);
    }
    return kind;
}

ct_kind ct_kind_by_name(const char *text) {
    kpi_name name;
    parse_name(text, &name);
    return kind_of_name(&name);
}

/* A utilisation with no unit is a percentage if its readings agree. One in Erlangs or Mbit/s never is. */
static bool may_be_percent(const kpi_name *name) {
    bool has_unit = kind_by_bracketed_unit(name) != CT_KIND_ANY || kind_by_plain_unit(name) != CT_KIND_ANY;
    return !has_unit && says(name, SHARES_OF_A_WHOLE);
}

/* ---- The readings ----------------------------------------------------------------------------------------------- */

enum {
    SAMPLED_CELLS = 256,  /* about so many are looked at, evenly spread */
    ROUNDED_PERCENT = 101 /* a percentage may pass 100 by rounding */
};

typedef struct {
    size_t measured;
    size_t negative;
    size_t outside;       /* of the range of a percentage */
    bool outside_differs; /* whether those are more than one value */
} survey;

static survey survey_readings(const ct_readings *readings) {
    survey counts = {0};
    float first_outside = 0;
    size_t cell_gap = readings->cells < SAMPLED_CELLS ? 1 : readings->cells / SAMPLED_CELLS;
    for (size_t cell = 0; cell < readings->cells; cell += cell_gap) {
        const float *series = readings->values + (ptrdiff_t)cell * readings->cell_stride;
        for (size_t step = 0; step < readings->steps; step++) {
            float value = series[(ptrdiff_t)step * readings->step_stride];
            if (isnan(value)) {
                continue;
            }
            counts.measured++;
            if (value < 0) {
                counts.negative++;
            }
            if (value < 0 || value > ROUNDED_PERCENT) {
                if (counts.outside == 0) {
                    first_outside = value;
                } else if (value != first_outside) {
                    counts.outside_differs = true;
                }
                counts.outside++;
            }
        }
    }
    return counts;
}

/* One reading in a hundred may lie outside. Up to half may, if all of them are one code for a gap, such as 255. */
static bool fits_percent(survey counts) {
    bool few_outside = 100 * counts.outside <= counts.measured;
    bool one_code = 2 * counts.outside < counts.measured && !counts.outside_differs;
    return few_outside || one_code;
}

ct_kind ct_recognised_kind(const char *text, const ct_readings *readings, ct_kind marked) {
    kpi_name name;
    parse_name(text, &name);
    ct_kind kind = marked == CT_KIND_ANY ? kind_of_name(&name) : marked;
    if (kind == CT_KIND_AMOUNT) {
        survey counts = survey_readings(readings);
        bool mostly_negative = 2 * counts.negative > counts.measured;
        return mostly_negative ? CT_KIND_LEVEL : CT_KIND_AMOUNT;
    }
    if (kind == CT_KIND_PERCENT || (marked == CT_KIND_ANY && may_be_percent(&name))) {
        return fits_percent(survey_readings(readings)) ? CT_KIND_PERCENT : CT_KIND_LEVEL;
    }
    return kind;
}
