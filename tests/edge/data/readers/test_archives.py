"""Zip and tar archives, which are read as folders are."""

import gzip
import io
import tarfile
import zipfile

import pytest

import celltide
from celltide.data.graph import read_graph
from celltide.data.readers import read_file
from celltide.data.readers.formats import archives
from celltide.data.readers.options import ReadOptions
from celltide.data.writing import write_tidy
from counter_files import counter_xml
from making import START, assert_same, panel_of, saved


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for age, (name, content) in enumerate(members.items()):
            archive.writestr(zipfile.ZipInfo(name, (2026 - age, 1, 1, 0, 0, 0)), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def tarred(members, compression="gz"):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=f"w:{compression}") as archive:
        for age, (name, content) in enumerate(members.items()):
            entry = tarfile.TarInfo(name)
            entry.size = len(as_bytes(content))
            entry.mtime = START - age
            archive.addfile(entry, io.BytesIO(as_bytes(content)))
    return file.getvalue()


PACKERS = {
    "zip": zipped,
    "tar": lambda members: tarred(members, ""),
    "tar.gz": tarred,
    "tar.bz2": lambda members: tarred(members, "bz2"),
    "tar.xz": lambda members: tarred(members, "xz"),
}


@pytest.fixture(params=["zip", "tar.gz"])
def read(request, tmp_path):
    path = tmp_path / f"pm.{request.param}"
    return lambda members, **options: celltide.read(saved(path, PACKERS[request.param](members)), **options)


def table(cell, *values, day="2026-01-05"):
    return "time,cell,traffic\n" + "".join(f"{day} 0{hour}:00,{cell},{value}\n" for hour, value in enumerate(values))


@pytest.mark.parametrize("ending", PACKERS)
def test_an_archive_of_any_files(tmp_path, ending):
    write_tidy(tmp_path / "c.xlsx", panel_of([[5, 6]], "C"))
    write_tidy(tmp_path / "d.parquet", panel_of([[7, 8]], "D"))
    members = {
        "./north/a.csv": table("A", 1, 2),
        "b0.xml.gz": gzip.compress(counter_xml("32435-p", START, ["traffic"], {"B": ["3"]}, 3600).encode()),
        "inner.zip": zipped({"b1.lp": f"ran,cell=B traffic=4 {START + 3600}\n"}),
        "c.xlsx": (tmp_path / "c.xlsx").read_bytes(),
        "d.parquet": (tmp_path / "d.parquet").read_bytes(),
        "../../E.csv": "time,traffic\n2026-01-05 00:00,9\n2026-01-05 01:00,10\n",
        "__MACOSX/north/._a.csv": b"\0\5\x16\7",
        "README.md": "notes",
    }
    path = saved(tmp_path / "packed", PACKERS[ending](members))
    assert_same(celltide.read(path), panel_of([[1, 2], [3, 4], [5, 6], [7, 8], [9, 10]], "ABCDE"))
    assert len(read_file(path, ReadOptions()).readings) == 6  # as the service takes it


def test_a_bad_member_is_named_and_can_be_skipped(read):
    members = {"a.csv": table("A", 1, 2), "in/b.csv": table("B", 3, "much")}
    with pytest.raises(celltide.CelltideError, match=r"pm\.[a-z.]+/in/b.csv:3: 'much'.* skip.bad"):
        read(members)
    assert read(members, skip_bad=True).cells == ("A",)


def test_members_settle_each_others_dates_and_conflicts(read):
    members = {"a.csv": table("A", 1, 2, day="01/05/2026"), "b.csv": table("A", 3, 4, day="01/13/2026")}
    assert read(members).first == START
    with pytest.raises(celltide.CelltideError, match=r"date.order"):
        read({"a.csv": members["a.csv"]})
    corrected = {"a.csv": table("A", 5, 6), "older.csv": table("A", 1, 2)}
    assert read(corrected, on_conflict="newest").series().tolist() == [[5, 6]]


def test_the_limits_on_unpacking(read, monkeypatch):
    monkeypatch.setattr("celltide.data.readers.file_bytes.RATIO_GRACE", 300_000)
    padded = table("A", 1, 2) + "\n" * 200_000
    assert read({"a.csv": padded}).cells == ("A",)
    with pytest.raises(celltide.CelltideError, match="unpacks to over 400 times"):
        read({"a.csv": padded + "\n" * 2_000_000})
    with pytest.raises(celltide.CelltideError, match="unpacks to over 400 times"):
        read({f"{number}.csv.gz": gzip.compress(padded.encode()) for number in range(8)})
    with pytest.raises(celltide.CelltideError, match="over 3 deep"):
        read({"1.zip": zipped({"2.tar": tarred({"3.zip": zipped({"a.csv": table("A", 1, 2)})})})})
    monkeypatch.setattr(archives, "MAX_MEMBERS", 1)
    with pytest.raises(celltide.CelltideError, match="over 1 files"):
        read({"a.csv": table("A", 1, 2), "b.csv": table("B", 1, 2)})


@pytest.mark.parametrize("ending", PACKERS)
def test_a_cut_archive_is_refused(tmp_path, ending):
    whole = PACKERS[ending]({"a.csv": table("A", 1, 2), "b.csv": table("B", 1, 2)})
    for size in (1024, 1100, 1560) if ending == "tar" else (len(whole) // 2, len(whole) - 6):
        with pytest.raises(celltide.CelltideError, match="cut short or damaged"):
            celltide.read(saved(tmp_path / f"pm.{ending}", whole[:size]))


def test_a_link_is_not_followed(tmp_path):
    link = tarfile.TarInfo("a.csv")
    link.type = tarfile.SYMTYPE
    link.linkname = str(saved(tmp_path / "outside.csv", table("A", 1, 2)))
    with tarfile.open(tmp_path / "pm.tar", "w") as archive:
        archive.addfile(link)
    with pytest.raises(celltide.CelltideError, match="holds no data files"):
        celltide.read(tmp_path / "pm.tar")


def test_a_side_table_in_an_archive(tmp_path):
    assert read_graph(saved(tmp_path / "g.zip", zipped({"g.csv": "source,target\nA,B\n"}))).cells == ("A", "B")
