import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from celltide_bench.report.names import short_names

ROOT = "SubNetwork=ONRM_ROOT_MO,MeContext="
HUAWEI = "eNodeB Name={0}, Local Cell ID={1}, Cell Name={0}_L{1}, Cell FDD TDD indication=CELL_FDD"


@pytest.mark.parametrize(
    "shortened",
    [
        {"a,b": "a,b", "a,c": "a,c"},
        {"Central Station North/2": "Central Station North/2", "Market": "Market"},
        {f"{ROOT}Kiel,EUtranCellFDD=Kiel1": "Kiel1"},
        {f"{ROOT}{site},EUtranCellFDD={site}{cell}": f"{site}{cell}" for site in ("Kiel", "Ulm") for cell in "12"},
        {f"{ROOT}{site},EUtranCellFDD={cell}": f"{site}/{cell}" for site in ("Kiel", "Ulm") for cell in "12"},
        {f"{ROOT}Kiel,NRCellDU={cell}": f"NRCellDU={cell}" for cell in "12"},
        {f"{ROOT}Kiel,{key}=Kiel1": f"{key}=Kiel1" for key in ("EUtranCellFDD", "NRCellDU")},
        {
            f"PLMN-PLMN/MRBTS-{bts}/LNBTS-{bts}/LNCEL-{cell}": f"LNBTS-{bts}/LNCEL-{cell}"
            for bts in "78"
            for cell in "12"
        },
        {HUAWEI.format(site, cell): f"{site}_L{cell}" for site in ("Kiel", "Ulm") for cell in "12"},
        {f"Operator_North_LTE_Site{site}_A": f"…Site{site}_A" for site in ("10", "11")},
    ],
)
def test_a_name_keeps_what_tells_it_from_the_others(shortened):
    assert short_names(list(shortened)) == list(shortened.values())


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("ab1=,/ _", min_size=1, max_size=30), min_size=1, unique=True))
def test_no_two_cells_get_the_same_name(cells):
    names = short_names(cells)
    assert all(names)
    assert len(set(names)) == len(cells)
