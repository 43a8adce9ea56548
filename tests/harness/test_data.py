"""The benchmarks' readers and generators, on files made here."""

import gzip
import json

import numpy as np
import pytest

from benchmarks.cases.catalogue import l0
from benchmarks.cases.files import BadData, Folder, MissingData
from benchmarks.cases.recipes import Library
from benchmarks.cases.synthetic import Design

TABLE = np.arange(208 * 60).reshape(208, 60) / 8
TEXT = "".join(f"{','.join(map(str, row))},{'RM'[i % 2]}\n" for i, row in enumerate(TABLE))


@pytest.mark.parametrize(
    "suffix, content",
    [
        ("", TEXT.encode()),
        (".gz", gzip.compress(TEXT.encode())),
        ("", TEXT.replace("\n", "\r\n\r\n").encode("utf-8-sig")),
        ("", TEXT.replace(",", "\t").encode("utf-16")),
        ("", TEXT.replace(",", " ; ").replace("\n", ";\n").encode()),
    ],
    ids=["plain", "gzip", "windows", "utf16", "semicolons"],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, suffix, content):
    (tmp_path / f"sonar.all-data{suffix}").write_bytes(content)
    X, y = Folder(tmp_path).table("sonar")
    assert X.tolist() == TABLE.tolist() and y.tolist() == [0, 1] * 104


@pytest.mark.parametrize(
    "text, cause",
    [
        (TEXT.replace("0.125", "nan", 1), "line 1: 'nan'"),
        (TEXT.replace(",", ";").replace(".", ","), "line 1: '0,0'"),
        (TEXT.replace("M", "mine"), "line 2: the class 'mine'"),
        ("Sonar\n" + TEXT, "209 lines"),
        (TEXT.partition(",")[2], "line 1: 60 columns, not 61"),
    ],
    ids=["nan", "decimal commas", "class", "title", "narrow"],
)
def test_another_table_is_refused(tmp_path, text, cause):
    (tmp_path / "sonar.all-data").write_text(text)
    with pytest.raises(BadData, match=f"sonar.all-data.*{cause}"):
        Folder(tmp_path).table("sonar")


def test_a_header_must_have_the_response_in_its_place(tmp_path):
    file, rows = tmp_path / "Admission_Predict.csv", "0,1,2,3,4,5,6,7,8\n" * 400
    file.write_text("a,b,c,d,e,f,g,h,Chance of Admit \n" + rows)
    X, y = Folder(tmp_path).table("admission")
    assert X.tolist() == [[1, 2, 3, 4, 5, 6, 7]] * 400 and y.tolist() == [8] * 400
    file.write_text("Chance of Admit,a,b,c,d,e,f,g,h\n" + rows)
    with pytest.raises(BadData, match="column 9: the header has 'h'"):
        Folder(tmp_path).table("admission")


def test_a_market(tmp_path):
    text = " 2\n .01 .02\n .03 .05\n 1 1 1\n 1 2 .5\n 2 2 1\n"
    (tmp_path / "port1.txt").write_text(text)
    (tmp_path / "port2.txt").write_text(text.replace(" 1 2 .5\n", ""))
    means, covariance = Folder(tmp_path).market("port1.txt")
    assert means == pytest.approx([1, 3])
    assert covariance == pytest.approx(np.array([[4, 5], [5, 25]]))
    with pytest.raises(BadData, match="port2.txt"):
        Folder(tmp_path).market("port2.txt")
    with pytest.raises(MissingData, match="port3.txt"):
        Folder(tmp_path).market("port3.txt")


def test_a_library_model(tmp_path):
    model = {
        "lower": [None, 0, 1],
        "upper": [None, 3, None],
        "integer": [1],
        "minimize": ["+", ["^", ["x", 0], 2], ["/", ["x", 1], ["sqrt", ["x", 2]]]],
        "rows": [[None, ["*", ["x", 0], ["x", 1]], 4]],
    }
    models = {"good": model, "bad": {**model, "minimize": ["sin", ["x", 0]]}}
    (tmp_path / "models.json").write_text(json.dumps(models))
    instance = Library("good", l0(multiplier=10)).build(Folder(tmp_path))
    assert instance.objective(np.array([3.0, 2, 4])) == 9 + 1 + 10
    points = np.array([[2, 2, 4], [3, 2, 4], [0, 0.25, 4], [0, 0, 0.25]])
    assert [instance.infeasibility(x) for x in points] == [0, 0.5, 0.25, 0.75]
    with pytest.raises(BadData, match="bad.*sin"):
        Library("bad", l0()).build(Folder(tmp_path))


def test_designs_have_the_stated_moments():
    X, y = Design(10_000, 3, true=2, correlation=0.6, signal_to_noise=4, seed=0).dense()
    assert np.cov(X.T)[[0, 0, 2], [1, 2, 2]] == pytest.approx([0.6, 0.36, 1], abs=0.04)
    clean = X[:, 0] + X[:, 2]
    assert clean.var() / (y - clean).var() == pytest.approx(4, rel=0.05)
    X, _ = Design(100, 30, 2, 0, 4, seed=0).sparse(spacing=20)
    assert np.count_nonzero(X.toarray(), axis=0).tolist() == [5] * 30
    assert np.linalg.norm(X.toarray(), axis=0) == pytest.approx(1)
