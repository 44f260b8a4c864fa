#include "../text/kind.h"
#include "cli.h"

ct_kind kind_of(const panel *p) {
    ct_readings readings = {p->values, p->cell_count, p->steps, (ptrdiff_t)(p->steps * p->kpi_count), (ptrdiff_t)p->kpi_count};
    return ct_recognised_kind(p->kpis[0], &readings, CT_KIND_ANY);
}
