"""Which KPIs are summed, which are averaged, and which are percentages."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import celltide
from celltide.data.kinds import KINDS, kind_by_name, recognised_kind
from making import panel_of, saved

AMOUNTS = """traffic; users; dl_mb; Data_Volume; Utility volume; Call duration (min); voice_min; Traffic 15 Min
    VS.MeanChThroughput.TotalBytes (byte); VS.MeanChThroughput.TotalBytes; DL Throughput [kbit]; Peak traffic (TB)
    Traffic at 95% load (GB); Traffic (w/o VoLTE); Average power use (kWh); ifHCInOctets; 下行流量(GB)
    DRB.PdcpSduVolumeDL; DRB.SessionTime; RRC.ConnEstabAtt.sum; TB.TotNbrDl; PEE.Energy; DRB.UEThpDlDist
    RRU.PrbTotDlDist.Bin50To60Percentage; L1M.SS-RSRP.Bin12; CARR.WBCQIDist
    pmUeThpVolDl; pmUeThpTimeDl; pmActiveUeDlSum; pmRrcConnLevSamp; pmPrbAvailDl; pmPrbUsedDlDtch; pmUeThpDlDistr
    pmRadioRaCbFailMsg1MaxMsg3Sched; pmPduSessionEstabAttIntgProt64kbps
    L.Thrp.bits.DL; L.Thrp.Time.DL; L.ChMeas.CQI.DL.7; L.RRC.ConnReq.Att; SUM_ACTIVE_UE; DENOM_ACTIVE_UE"""
LEVELS = """Traffic (Erl); voice_erlangs; TCH Traffic Volume (Erlang); 话务量(爱尔兰); Utilised channels (Erl)
    DL (Mbit/s); volume_mbps; DL MB/s; dl_brate; bit rate; avg_bytes; Packet size (bytes); Power (W); Noise [dBm]
    下行速率; 平均用户数; 95th percentile; Round trip time (ms); Connected users; min_users; PRB_Available_DL
    RRU.PrbAvailUl; RRU.PrbUsedDl; RRU.PrbUsedDl.sum; RRU.MaxPrbUsedDl; RRC.ConnMean; RRC.ConnMax; DRB.UEThpDl
    RRC.InactiveConnMax; DRB.MeanActiveUeDl.01; DRB.MaxActiveUeUl; DRB.AirIfDelayDl; DRB.PdcpF1DelayDl
    SM.MaxPDUSessionSetupReq; MM.HoExeInterReq.TimeMax; DRB.PacketLossRateUl; CARR.AverageLayersDl; CARR.MaxTxPwr
    PEE.AvgPower; PEE.MinPower; PEE.Voltage; PEE.Current; VR.VCpuUsageMean
    pmActiveUeDlMax; pmPdcpBitrateDlDrbMin; L.Traffic.User.Avg; L.ChMeas.PRB.DL.Avail; RRC_CONN_UE_MAX"""
PERCENTAGES = """DL PRB Utilization (%); dl_prb_pct; Volume share [%]; PRB利用率; Auslastung in Prozent; pmPrbUtilDl
    PRBUtil; prb_usage; prb-usage; RRU.PrbTotDl; DRB.UEUnresVolDl; PEE.Humidity; Cell Availability; RRC Success Rate"""
USUAL = np.linspace(0, 100, 400, dtype=np.float32).reshape(2, -1)


def names(text):
    return [name.strip() for name in text.replace("\n", ";").split(";")]


@pytest.mark.parametrize(
    ("kind", "text"), [("amount", AMOUNTS), ("level", LEVELS), ("percent", PERCENTAGES)], ids=KINDS[:3]
)
def test_a_name_tells_its_kind(kind, text):
    told = {name: recognised_kind(name, USUAL) for name in names(text)}
    assert told == dict.fromkeys(told, kind)


def test_the_readings_overrule_the_name():
    assert recognised_kind("load (%)", 3 * USUAL) == "level"
    assert recognised_kind("load (%)", np.where(USUAL > 70, 255, USUAL)) == "percent"
    assert recognised_kind("noise", USUAL - 120) == "level"
    assert recognised_kind("utilisation", USUAL, "level") == "level"
    assert recognised_kind("load", USUAL, "percent") == "percent"


def test_readings_are_taken_in_any_layout():
    both = np.dstack([USUAL, 3 * USUAL])
    assert recognised_kind("load (%)", both[::-1, :, 0]) == "percent"
    assert recognised_kind("load (%)", both[::-1, :, 1]) == "level"
    assert recognised_kind("load (%)", both.astype(">f8")[:, :, 0]) == "percent"
    assert recognised_kind("load", np.empty((0, 0))) == "amount"


@given(st.text() | st.text("aB1%/(é "), st.sampled_from([1, 3000]))
def test_any_text_is_a_name(text, repeats):
    assert kind_by_name(text * repeats) in KINDS


@pytest.mark.parametrize(("kpi", "hourly"), [("Traffic (Erl)", 10), ("RRU.PrbAvailUl", 10), ("Mean rate (byte)", 40)])
def test_a_longer_step_sums_or_averages(tmp_path, kpi, hourly):
    path = saved(tmp_path / "t.csv", panel_of([[9, 11] * 4], period=900, kpis=[kpi]))
    assert celltide.read(path, step="1h").values.ravel().tolist() == [hourly, hourly]
