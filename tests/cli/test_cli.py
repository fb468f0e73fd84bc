"""The command line, as a user runs it."""

import itertools
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from PIL import Image

import manifold_tc as mtc
from manifold_tc.cli import main

FIT = ["--method", "tucker", "--rank", "1", "--reg", "1e-9"]
TRUTH = np.einsum("i,j,k", [1.0, 2, 3, 4], [1.0, 1.5, 2, 3, 5], [2.0, 2.25, 4])
KNOWN = np.random.default_rng(0).random(TRUTH.shape) < 0.8
KNOWN[0, 0, 0] = True  # a test reads the first row as written
GAPPY = np.where(KNOWN, TRUTH, np.nan)
SITES, DAYS = ["007", "=1+1", "NA", "Zürich"], [f"2024-02-{day}" for day in range(11, 16)]
FULL = pd.DataFrame(itertools.product(SITES, DAYS, [6, 12, 18]), columns=["site", "day", "hour"])
FULL = FULL.assign(flow=TRUTH.ravel(), river=FULL.site + " river")
TABLE = FULL.assign(flow=GAPPY.ravel()).drop(index=np.flatnonzero(~KNOWN)[::2])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        code, printed = main([str(word) for word in words]), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def read_csv(path, **options):
    return pd.read_csv(path, dtype={"site": str}, keep_default_na=False, na_values=[""], **options)


def check_table(frame):
    assert list(frame.columns[:6]) == [*FULL.columns, "filled"]
    assert frame.hour[: len(TABLE)].astype(int).tolist() == TABLE.hour.tolist()
    frame = frame.astype({"hour": int}).sort_values(["site", "day", "hour"], ignore_index=True)
    pd.testing.assert_frame_equal(frame[FULL.columns], FULL, rtol=1e-3, check_dtype=False)
    assert frame.filled.tolist() == (~KNOWN).ravel().tolist()
    assert frame.flow[~frame.filled].tolist() == TRUTH[KNOWN].tolist()


def test_an_awkward_table_is_filled_exactly_as_the_clean_one(run, tmp_path):
    TABLE.to_csv("clean.csv", index=False, float_format="%.3f")
    german = TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    (tmp_path / "german.csv").write_bytes(f"Durchfluß\r\n{german}".encode("cp1252"))
    printed = run("complete", "clean.csv", "-o", "a.csv", *FIT)
    assert not printed.out and "held-out RMSE" in printed.err
    assert "--encoding" in run("complete", "german.csv", "-o", "b.csv", *FIT).err
    check_table(clean := read_csv("a.csv"))
    awkward = read_csv("b.csv", sep=";", decimal=",", encoding="cp1252", skiprows=1)
    pd.testing.assert_frame_equal(awkward, clean, check_exact=True)
    assert b"\n007,2024-02-11,6,2.000,007 river,false" in (tmp_path / "a.csv").read_bytes()
    assert (tmp_path / "b.csv").read_bytes().startswith(b"Durchflu\xdf\r\nsite;day")
    np.testing.assert_allclose(mtc.read("a.csv").to_dense(), TRUTH, rtol=1e-3)


def test_tables_of_every_kind(run):
    TABLE.to_parquet("a.parquet")
    TABLE.to_csv("a.tsv", sep="\t", index=False)
    for source, target in [("a.parquet", "b.parquet"), ("a.tsv", "c.parquet"), ("a.tsv", "b.xlsx")]:
        run("complete", source, "-o", target, *FIT)
    check_table(pd.read_parquet("b.parquet"))
    check_table(pd.read_parquet("c.parquet"))
    check_table(pd.read_excel("b.xlsx", dtype={"site": str}, keep_default_na=False))
    cells = [cell for row in openpyxl.load_workbook("b.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if "=1" in str(cell.value)} == {"s"}
    run("complete", "b.xlsx", "-o", "c.xlsx", *FIT)
    assert pd.read_excel("c.xlsx").flow.equals(pd.read_excel("b.xlsx").flow)


def test_movielens_comes_back_without_a_header_and_reads_again(run, tmp_path):
    pairs = [(user, item) for user in (1, 4, 9) for item in (2, 30, 50)][1:]
    lines = [f"{u}::{i}::{u * i}::8812509{u}{i:02}"[:-1] + "\n" for u, i in pairs]
    (tmp_path / "ratings.dat").write_text("".join(lines))
    for name in ("b.dat", "b.csv", "b.parquet"):
        run("complete", "ratings.dat", "-o", name, *FIT)
        np.testing.assert_allclose(
            mtc.read(name).to_dense(), np.outer([1, 4, 9], [2, 30, 50]), 1e-3
        )
    assert (tmp_path / "b.dat").read_text().startswith(lines[0].strip() + "::false")
    assert pd.read_parquet("b.parquet").user.tolist() == [user for user, _ in pairs] + [1]


def test_a_wide_table_stays_wide(run):
    index = pd.date_range("2024-01-01", periods=20, name="date")
    pd.DataFrame(GAPPY.reshape(20, 3), index, ["x", "y", "z"]).to_csv("a.csv")
    run("complete", "a.csv", "-o", "b.csv", *FIT)
    frame, known = pd.read_csv("b.csv", keep_default_na=False), KNOWN.reshape(20, 3)
    np.testing.assert_allclose(frame[["x", "y", "z"]], TRUTH.reshape(20, 3), rtol=1e-2)
    assert frame.filled.tolist() == [" ".join(np.array(["x", "y", "z"])[~row]) for row in known]


def test_a_huge_grid_has_only_its_listed_gaps_filled(run, tmp_path):
    lines = [f"u{n},i{n},t{n},1" for n in range(200)] + ["u0,i1,t2,"]
    (tmp_path / "a.csv").write_text("\n".join(["user,item,tag,value", *lines]))
    assert (
        "only the 1 gaps that the file lists" in run("complete", "a.csv", "-o", "b.csv", *FIT).err
    )
    assert pd.read_csv("b.csv").filled.tolist() == [False] * 200 + [True]
    (tmp_path / "a.tns").write_text("1 1 1 2\n900 900 900 2\n1 1 2 nan\n")
    run("complete", "a.tns", "-o", "b.tns", *FIT)
    assert np.loadtxt("b.tns")[:, :3].tolist() == [[1, 1, 1], [900, 900, 900], [1, 1, 2]]


@pytest.mark.parametrize("suffix", ["tns", "npy", "npz", "mat", "nc"])
def test_array_files(run, suffix):
    mtc.write(GAPPY, f"a.{suffix}")
    run("complete", f"a.{suffix}", "-o", f"b.{suffix}", *FIT)
    filled = mtc.read(f"b.{suffix}").to_dense()
    np.testing.assert_allclose(filled, TRUTH, rtol=1e-3)
    np.testing.assert_array_equal(filled[KNOWN], TRUTH[KNOWN])


def test_variables_come_back_in_their_own_form(run):
    cells = np.empty((3, 1), object)
    cells[:, 0] = list(np.nan_to_num(GAPPY).transpose(2, 0, 1))
    scipy.io.savemat("a.mat", {"series": cells})
    assert "--missing 0" in run("complete", "a.mat", "-o", "b.mat", *FIT).err
    run("complete", "a.mat", "-o", "b.mat", "--missing", 0, *FIT)
    np.testing.assert_allclose(scipy.io.loadmat("b.mat")["series"][2, 0], TRUTH[..., 2], rtol=1e-3)

    flow = xr.DataArray(GAPPY, {"site": SITES}, ("site", "day", "hour"), attrs={"units": "l"})
    given = xr.Dataset({"flow": flow, "height": ("site", [1, 2, 3, 4])}, attrs={"title": "Flows"})
    given.to_netcdf("a.nc")
    run("complete", "a.nc", "-o", "b.nc", *FIT)
    result = xr.load_dataset("b.nc")
    np.testing.assert_allclose(result.flow, TRUTH, rtol=1e-3)
    xr.testing.assert_identical(result.assign(flow=result.flow.where(KNOWN)), given)


def test_an_image_with_a_mask_or_transparency(run):
    pixels, known = (TRUTH * 3).round().astype("uint8"), np.ones((4, 5), bool)
    known[1, 2] = known[2, 0] = False
    Image.fromarray(pixels * known[..., None]).save("a.png")
    Image.fromarray(~known).save("holes.png")
    Image.fromarray(np.dstack([pixels, known * np.uint8(255)])).save("clear.png")
    run("complete", "a.png", "--mask", "holes.png", "--invert-mask", "-o", "b.png", *FIT)
    run("complete", "clear.png", "-o", "c.png", *FIT)
    result = np.array(Image.open("b.png"))
    np.testing.assert_allclose(result.astype(int), pixels, atol=1)
    np.testing.assert_array_equal(result[known], pixels[known], strict=True)
    np.testing.assert_array_equal(Image.open("c.png"), np.dstack([result, np.full((4, 5), 255)]))


def test_the_flag_nonnegative_reaches_cp_and_no_other_method(run, capsys):
    data = np.random.default_rng(0).normal(1, 1, (6, 5, 4))
    data[0, 0, 0] = np.nan
    np.save("signed.npy", data)
    command = ["complete", "signed.npy", "-o", "out.npy", "--nonnegative"]
    run(*command, "--method", "cp", "--rank", 3, "--reg", 0.1, "--save-model", "m.npz")
    assert min(factor.min() for factor in mtc.load("m.npz").tensor.factors) == 0
    assert main(command) != 0
    assert "needs --method cp" in capsys.readouterr().err


def test_triples_get_their_likeliest_new_links(run, tmp_path):
    links = [f"e{a}\tknows\te{b}" for a in range(8) for b in range(8) if a // 4 == b // 4]
    (tmp_path / "train.txt").write_text("\n".join(link for link in links if link != links[1]))
    options = ["--method", "nort", "--reg", 0.5, "--option", "penalty=nuclear"]
    run("complete", "train.txt", "-o", "b.tsv", "--save-model", "m.npz", *options)
    best = pd.read_csv("b.tsv", sep="\t").query("filled").iloc[0]
    assert "\t".join(best.iloc[:3]) == links[1]
    (tmp_path / "test.txt").write_text(f"{links[1]}\n")
    assert run("predict", "m.npz", "test.txt").out.split()[1] == f"e0,knows,e1,{best.value}"


def test_predict_by_label(run, tmp_path):
    TABLE.to_csv("a.csv", index=False)
    printed = run("complete", "a.csv", "-o", "b.csv", "--save-model", "m.npz", "--json", *FIT)
    summary = json.loads(printed.out)
    assert (summary["shape"], summary["filled"]) == ([4, 5, 3], (~KNOWN).sum())
    assert summary["held_out_error"] < 0.1
    for query in ("Hour,note,day,site\n12,x,15.02.2024,NA\n", "NA,2024-02-15,12\n"):
        (tmp_path / "q.csv").write_text(query)
        last = run("predict", "m.npz", "q.csv").out.splitlines()[-1].rpartition(",")
        assert last[0] == query.splitlines()[-1]
        assert float(last[2]) == pytest.approx(TRUTH[2, 4, 1], rel=1e-3)
    (tmp_path / "q.csv").write_text("site,day,hour\nNA,2024-02-15,6\n7,2024-02-15,6\n")
    assert (
        "line 3: The fit never saw the label '7'" in run("predict", "m.npz", "q.csv", status=2).err
    )
    assert "saved model" in run("info", "m.npz", status=2).err


@pytest.mark.parametrize("base", [0, 1])
def test_a_query_counts_as_the_fitted_file_did(run, tmp_path, base):
    np.savetxt("a.tns", np.column_stack([np.argwhere(KNOWN) + base, TRUTH[KNOWN]]), "%g")
    run("complete", "a.tns", "-o", "b.tns", "--save-model", "m.npz", *FIT)
    assert np.loadtxt("b.tns")[0, :3].tolist() == [base] * 3
    for name, query in [("q.tns", "1 2 1\n"), ("q.csv", "i,j,k\n1,2,1\n"), ("q.txt", "1 2 1\n")]:
        (tmp_path / name).write_text(query)
        run("predict", "m.npz", name, "-o", "p.csv")
        expected = TRUTH[1 - base, 2 - base, 1 - base]
        assert pd.read_csv("p.csv").prediction.tolist() == [pytest.approx(expected, rel=1e-3)]


def test_intervals(run):
    noisy = GAPPY + np.random.default_rng(1).normal(0, 0.1, GAPPY.shape)
    FULL.assign(flow=noisy.ravel()).to_csv("a.csv", index=False)
    run("complete", "a.csv", "-o", "b.csv", "--interval", 0.8, "--save-model", "m.npz", *FIT)
    frame = read_csv("b.csv", float_precision="round_trip")
    assert frame.lower.notna().equals(frame.filled)
    gaps = frame[frame.filled]
    assert (gaps.lower < gaps.flow).all() and (gaps.flow < gaps.upper).all()
    run("predict", "m.npz", "a.csv", "-o", "p.parquet", "--interval", "80%")
    unrounded = pd.read_parquet("p.parquet").upper[frame.filled]
    np.testing.assert_allclose(unrounded, gaps.upper, rtol=5e-7)  # text has seven digits
    np.save("a.npy", noisy)
    run("complete", "a.npy", "-o", "b.npy", "--interval", 0.8, *FIT)
    np.testing.assert_allclose(np.load("b.upper.npy")[~KNOWN], unrounded)
    np.testing.assert_array_equal(np.load("b.lower.npy")[KNOWN], noisy[KNOWN])


def test_no_flag_is_needed(run):
    np.save("a.npy", GAPPY)
    assert "held-out RMSE" in run("complete", "a.npy", "-o", "b.npy").err
    np.testing.assert_array_equal(np.load("b.npy"), mtc.complete(GAPPY).fill())


def test_seed_and_checkpoint(run):
    np.save("a.npy", GAPPY)
    words = ["complete", "a.npy", "-o", "b.npy", "--seed", 3, "--checkpoint", "c.npz", "-q", *FIT]
    assert not run(*words).err
    expected = mtc.complete(GAPPY, "tucker", rank=1, reg=1e-9, seed=3).fill()
    np.testing.assert_allclose(np.load("b.npy"), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_scheduler(run):
    from distributed import LocalCluster

    FULL.drop(columns="river").assign(flow=GAPPY.ravel()).to_parquet("a.parquet")
    settings = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as cluster:
        words = ["complete", "a.parquet", "-o", "b", "--scheduler", cluster.scheduler_address]
        words += ["--rank", 1, "--reg", 1e-9, "--max-iterations", 12]
        assert "held-out RMSE" in run(*words).err
        assert "new name for a folder" in run(*words, status=2).err
    result = pd.read_parquet("b")
    np.testing.assert_allclose(result.flow, FULL.flow, rtol=1e-3)
    assert result.filled.tolist() == (~KNOWN).ravel().tolist()


@pytest.mark.slow
def test_compare(run):
    np.save("a.npy", GAPPY)
    result = json.loads(run("compare", "a.npy", "--methods", "tucker", "--json").out)
    assert result["methods"][0]["rmse"] == mtc.compare(GAPPY, ["tucker"])[0].rmse
    assert "RMSE" in run("compare", "a.npy", "--methods", "tucker").out


def test_info(run):
    TABLE.assign(flow=TABLE.flow.where(TABLE.site != "NA")).to_csv("a.csv", index=False, sep=";")
    printed = run("info", "a.csv", "--modes", "site", "day", "hour").out
    for fact in ("semicolons", "4 × 5 × 3", "not used: river", "site: 4 slices", "1 empty (NA)"):
        assert fact in printed
    facts = json.loads(run("info", "--json", "--modes", "site,day,hour", "a.csv").out)
    assert facts["density"] == KNOWN[[0, 1, 3]].sum() / KNOWN.size


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("complete a.csv", "required: -o/--output"),
        ("complete none.csv -o b.csv", "none.csv: No such file"),
        ("complete bad.csv -o b.csv", 'line 3. Pass --duplicates "mean"'),
        ("complete a.csv -o a.csv", "would be overwritten"),
        ("complete a.csv -o no/b.csv", "folder does not exist"),
        ("complete a.csv -o b.doc", "use one of .tns"),
        ("complete a.csv -o b.csv --value flux", "no column 'flux'"),
        ("complete a.csv -o b.csv --method tuker", "'tucker'"),
        ("complete a.csv -o b.csv --rank 2", "need a named method"),
        ("complete a.csv -o b.csv --method tucker --rank 9 2 2", "mode 0"),
        ("complete a.csv -o b.csv --method trmm --reg -1", "reg"),
        ("complete a.csv -o b.csv --interval 1.5", "a level such as 0.9"),
        ("complete a.csv -o b --cluster", "is not Parquet"),
        ("predict a.csv bad.csv -o b.csv", "a.csv"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_the_output_alone(run, tmp_path, words, message):
    TABLE.to_csv("a.csv", index=False)
    (tmp_path / "bad.csv").write_text("a,b,value\nx,y,1\nx,y,2\n")
    (tmp_path / "b.csv").write_text("earlier")
    printed = run(*words.split(), status=2)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert (tmp_path / "b.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("name", "module"),
    [("a.xlsx", "openpyxl"), ("a.parquet", "pyarrow"), ("a.nc", "xarray"), ("a.png", "PIL.Image")],
)
def test_a_missing_package_names_its_extra(run, monkeypatch, name, module):
    mtc.write(TRUTH, name)
    mtc.write(GAPPY, "a.csv")
    for blocked in (module, "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, blocked, None)
    assert "manifold-tc[io]" in run("info", name, status=2).err
    assert "manifold-tc[io]" in run("complete", "a.csv", "-o", name, *FIT, status=2).err


def test_version():
    command = [sys.executable, "-m", "manifold_tc.cli", "--version"]
    assert subprocess.check_output(command, text=True).strip() == f"manifold-tc {mtc.__version__}"
