"""Compressed files, quotation marks, workbooks and Parquet."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from openpyxl.chart import BarChart, Reference

import torchsne
from tests.io.small import LOG, PAYOFFS, leader_rewards, logged, saved, table
from torchsne import InputError, Shards
from torchsne._io.formats.packed import unpacked

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = f"{LOG}\n0,0,a,go,x\n0,1,b,go,x\n"


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tar", "tar.gz", "zstd", "lz4"])
def test_compressed_tables(suffix, tmp_path):
    path = tmp_path / f"log.csv.{suffix}"
    if suffix in ("zstd", "lz4"):
        with pa.CompressedOutputStream(str(path), suffix) as stream:
            stream.write(ROWS.encode())
    else:
        table(ROWS).to_csv(path, index=False)
    assert logged(path).states[:, :2].tolist() == [[0, 1]]
    if suffix != "tar":  # Its second half is padding.
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(InputError, match="cannot be unpacked|not a whole"):
            logged(path)


def test_an_archive_of_several_tables(tmp_path):
    path = tmp_path / "all.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data/payoffs.csv", PAYOFFS)
        archive.writestr("data/2024.parquet", table(ROWS).to_parquet())
        archive.writestr("__MACOSX/data/payoffs.csv", "rubbish")
    assert torchsne.read_tables(path, f"{path}#2024.parquet").data.lengths.tolist() == [2]
    with pytest.raises(InputError, match="several files that could be the log"):
        torchsne.read_tables(path, path)


def test_a_compressed_gambit_file_and_the_limit(tmp_path):
    path = tmp_path / "game.nfg.gz"
    path.write_bytes(gzip.compress(b'NFG 1 R "" { "A" "B" } { 2 1 } 2 1 1 0'))
    assert torchsne.read_nfg(path).rewards(0, [0]).flatten().tolist() == [2, 1, 1, 0]
    with pytest.raises(InputError, match="more than the limit of 10 bytes"):
        unpacked(path, "game", limit=10)


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
@pytest.mark.parametrize("line", ["{k},0,a,go,x,{note}", "{note},{k},0,a,go,x"])
def test_stray_quotes_hide_no_rows(delimiter, line, tmp_path):
    def log(*notes):
        header = line.replace("{k},0,a,go,x", LOG).format(note="note")
        rows = [line.format(k=k, note=note) for k, note in enumerate(notes)]
        return saved(tmp_path, "\n".join([header, *rows]).replace(",", delimiter))

    for notes in (["ok", '"see below', "ok", '12"', "ok"], ["ok", '"see below', '12"']):
        with pytest.raises(InputError, match="row 3: a quotation mark"):
            logged(log(*notes))
    assert len(logged(log('12"', '"two lines:\nred, green, blue, pink, grey, black, white"', '3" pipe'))) == 3


def workbook(path, *rows, edit=None):
    """`edit` replaces bytes in the sheet, to store what only a spreadsheet program would."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    if edit:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        sheet = "xl/worksheets/sheet1.xml"
        parts[sheet] = parts[sheet].replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
        assert edit[0] in parts[sheet]
        parts[sheet] = parts[sheet].replace(*edit)
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
    return path


def test_formulas_need_their_values(tmp_path):
    def log(column, edit=None):
        rows = [*LOG.split(","), column], [0, 0, "a", "go", "x", "=1=1"]
        return logged(workbook(tmp_path / "log.xlsx", *rows, edit=edit))

    for column in ("terminal", "terminated", "next_state"):
        with pytest.raises(InputError, match=f"row 2, column '{column}'.*no calculated value"):
            log(column)
    with pytest.raises(InputError, match="no calculated value"):
        log("terminal", (b"<v/>", b"<v>0</v>"))  # XlsxWriter's stand-in.
    assert log("terminal", (b"<v/>", b"<v>1</v>")).terminal.all()
    assert not log("terminal", (b'<c r="F2">', b'<c r="F2" t="str">')).terminal.any()
    assert len(log("note")) == 1


def test_a_total_row_of_formulas_and_merged_cells(tmp_path):
    rows = [line.split(",") for line in PAYOFFS.split()]
    path = workbook(tmp_path / "payoffs.xlsx", *rows, ["Total", None, None, "=SUM(D2:D3)"])
    with pytest.warns(UserWarning, match="left out: 4"):
        assert leader_rewards(path, initial="a") == [1, 10]
    table(ROWS).set_index(["episode", "step"]).to_excel(path)
    assert openpyxl.load_workbook(path).active.merged_cells.ranges
    assert logged(path).lengths.tolist() == [2]


@pytest.mark.parametrize("own_sheet", [True, False])
def test_writing_erases_no_chart(own_sheet, tmp_path):
    path = tmp_path / "policy.xlsx"
    policy = torchsne.Policy.from_strategies([[[1.0]]], [[[1.0]]])
    torchsne.write_policy(policy, path)
    torchsne.write_policy(policy, path)
    book = openpyxl.load_workbook(path)
    chart = BarChart()
    chart.add_data(Reference(book.active, min_col=5, min_row=2, max_row=3))
    (book.create_chartsheet("Plot") if own_sheet else book.active).add_chart(chart)
    book.save(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match="'Plot'.*would erase" if own_sheet else "a chart.*would erase"):
        torchsne.write_policy(policy, path)
    assert path.read_bytes() == before


def test_large_ids_beside_a_null(tmp_path):
    cells = {"episode": [2**60, 2**60 + 1, None]}
    for name, value in zip(LOG.split(",")[1:], [0, "a", "go", "x"]):
        cells[name] = [value, value, None]
    pq.write_table(pa.table(cells), tmp_path / "log.parquet")
    assert len(logged(tmp_path / "log.parquet")) == 2


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float16"])
def test_narrow_floats_as_labels(dtype, tmp_path):
    payoffs = PAYOFFS.replace("a,go", "0.1,go").replace("b,go", "0.7,go")
    log = table(ROWS).assign(state=pd.Series([0.7, 0.1], dtype=dtype))
    log.to_parquet(tmp_path / "log.parquet")
    for source in (log, tmp_path / "log.parquet"):
        assert logged(source, payoffs).states[:, :2].tolist() == [[1, 0]]


def test_a_float32_label_that_was_widened():
    log = table(ROWS).assign(state=np.float32([0.7, 0.7]).astype(float))
    with pytest.warns(UserWarning, match="as '0.7'"):
        assert logged(log, PAYOFFS.replace("b,go", "0.7,go")).states[0, 0] == 0


def test_a_column_that_pandas_kept_as_a_range(tmp_path):
    table(ROWS).drop(columns="step").set_axis(pd.RangeIndex(1, 3, name="step")).to_parquet(
        tmp_path / "0.parquet"
    )
    assert "step" not in pq.read_schema(tmp_path / "0.parquet").names
    assert logged(tmp_path / "0.parquet").states[:, :2].tolist() == [[0, 1]]
    assert Shards(tmp_path).horizon == 2


@pytest.mark.parametrize("next_state", [True, False])
@pytest.mark.parametrize("by", [["episode"], ["step"], ["terminal"], ["site", "state", "leader_action"]])
def test_partition_columns(by, next_state, tmp_path):
    random = np.random.default_rng(0)
    payoffs = PAYOFFS.replace("a,go", "a/b c,go").replace("b,go", "007,go")
    episode, step = np.divmod(np.arange(36), 3)
    log = pd.DataFrame({"episode": episode, "step": step, "state": random.choice(["a/b c", "007"], 36)})
    log = log.assign(
        leader_action="go", follower_action="x", site=episode % 2, terminal=(step == 2) & (episode < 7)
    )
    if next_state:
        log["next_state"] = log.groupby("episode")["state"].shift(-1)
    log.to_parquet(tmp_path, partition_cols=by, index=False)

    game, data = torchsne.read_tables(table(payoffs), log)
    torch.testing.assert_close(vars(torchsne.read_log(tmp_path, game)), vars(data))
    whole, parts = (
        torchsne.train_offline(game, source, stationary=True) for source in (data, Shards(tmp_path))
    )
    assert parts.estimated_value == pytest.approx(whole.estimated_value)


def test_vector_states_come_back_from_a_file_and_a_frame(tmp_path):
    game = torchsne.games.fishery(horizon=2)
    data = torchsne.collect(game, episodes=3)
    torchsne.write_log(data, game, tmp_path / "log.parquet")
    frame = pd.read_parquet(tmp_path / "log.parquet")
    for source in (tmp_path / "log.parquet", frame):
        assert torch.equal(torchsne.read_log(source, game).states, data.states)
    with pytest.raises(InputError, match="row 2, column 'state'.*not finite"):
        torchsne.read_log(frame.assign(state=[[0.0], [0.0], [np.inf], [0.0], [0.0], [0.0]]), game)


def test_shards_by_other_names(tmp_path):
    for name in ("000000_0", "a.parquet.gzip", "b.pq", "_skipped.parquet", "c.parquet.bak"):
        table(ROWS).to_parquet(tmp_path / name)
    (tmp_path / "README").write_text("not a shard")
    assert "shards=3" in repr(Shards(tmp_path))
