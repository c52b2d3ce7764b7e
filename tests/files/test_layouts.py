"""What the reader makes of each layout, and the options that say it outright."""

import csv
import datetime as dt
import gzip
import tracemalloc
from contextlib import nullcontext

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

from jaxcs import JaxcsWarning, read_study
from jaxcs.files import text
from jaxcs.support import limits
from tests.files import kinds

ROWS = "Per1,1.5,2.25,-3,4\nDbp,4,5.5,6.125,7\n"
VALUES = [[1.5, 2.25, -3, 4], [4, 5.5, 6.125, 7]]
SHEET = "sample,time\ns1,0\ns2,6\ns3,12\ns4,18\n"
DOWN = "0,1.5,4\n6,2.25,5.5\n12,-3,6.125\n18,4,7\n"


def assert_whole(study):
    assert study.expression.to_numpy().tolist() == VALUES
    assert (list(study.expression.index), study.time.tolist()) == (["Per1", "Dbp"], [0, 6, 12, 18])


def long(header, line):
    cells = [
        (gene, 6 * at, at + 1, v) for gene, row in zip(["Per1", "Dbp"], VALUES, strict=True) for at, v in enumerate(row)
    ]
    return header + "\n" + "".join(line.format(gene=g, time=t, n=n, value=v) + "\n" for g, t, n, v in cells)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (",ZT0,ZT6,ZT12,ZT18\ngene,101,57,33,8\n" + ROWS, {}),
        ("time,0,6,12,18\ngene,,,,\n" + ROWS, {}),
        ("time (min),0,360,720,1080\n" + ROWS, {}),
        ("gene,0min,360min,720min,1080min\n" + ROWS, {}),
        ("gene,liver_0h,liver_6h,liver_12h,liver_18h\n" + ROWS, {}),
        ("gene,12 AM,6 AM,12 PM,6 PM\n" + ROWS, {}),
        (",ZT2,ZT8,ZT14,ZT20\ngene,CT0,CT6,CT12,CT18\n" + ROWS, {"header_row": 2}),
        ("x,y,z,u,v\n\ngene,0,6,12,18\n" + ROWS, {"header_row": 3}),
        ("n,name,0,6,12,18\n7,Per1,1.5,2.25,-3,4\n9,Dbp,4,5.5,6.125,7\n", {"gene_column": "name"}),
        ("gene,ZT0,ZT6,ZT12,ZT18,p\n" + ROWS.replace("\n", ",0.1\n"), {"value_column": "ZT*"}),
        ("ZT,Per1,Dbp\n" + DOWN, {}),
        (",Per1,Dbp\n" + "".join(f"2024-05-06 {line.replace(',', ':00,', 1)}\n" for line in DOWN.split()), {}),
        (",Time (min),,,\ngene,0,360,720,1080\n" + ROWS, {}),
        ("gene,0_hr,6 (h),720 (min),18_hr\n" + ROWS, {}),
        ("gene,0000h,600 hrs,1200h,1800h\n" + ROWS, {"time_unit": "hhmm"}),
        ("chr,gene_id,0,6,12,18\n" + "".join(f"chr1,{line}\n" for line in ROWS.split()), {}),
        ("when,Per1,Dbp\n" + DOWN, {"time": "when"}),
        (",Per1,Dbp\n" + DOWN, {"layout": "transposed"}),
        ("Time [s],Per1,Dbp\n0,1.5,4\n21600,2.25,5.5\n43200,-3,6.125\n64800,4,7\n", {}),
        ("id,time,Per1,Dbp\n" + "".join(f"p1,{line}\n" for line in DOWN.split()), {}),
        (long("time,name,value", "{time},{gene},{value}"), {}),
        (
            "#1.2\n2\t4\nName\tNote\t0\t6\t12\t18\n"
            + ROWS.replace("1,1", "1,,1").replace("p,", "p,,").replace(",", "\t"),
            {},
        ),
        (long("gene,variable,value", "{gene},ZT{time},{value}"), {}),
        (long("id,time,analyte,level", "p1,{time},{gene},{value}"), {}),
        (long("gene,time,tpm,rpkm", "{gene},{time},{value},1{n}"), {"value_column": "tpm"}),
        (long("what,when,much", "{gene},{time},{value}"), {"layout": "long", "time": "when"}),
        (long(",gene,ZT,tpm", "{n},{gene},{time},{value}"), {}),
    ],
)
def test_a_layout_is_read(read, content, options):
    assert_whole(read(content, **options))


@pytest.mark.parametrize(
    ("content", "sheet", "options", "message"),
    [
        (",ZT2,ZT8,ZT14,ZT20\ngene,CT0,CT6,CT12,CT18\n" + ROWS, None, {}, "Rows 1 and 2 .*--header-row"),
        ("time,0,6,12\n0,1,2,3\n4,4,5,6\n8,7,8,9\n12,1,2,3\n", None, {}, "--layout wide"),
        (",1,2,3\n0,1,2,3\n4,4,5,6\n8,7,8,9\n12,1,2,3\n", None, {}, "--layout wide"),
        ("gene,X.6,X.3,X0,X3\n" + ROWS, None, {}, "R has replaced a minus sign"),
        ("gene,0800h,1200h,1600h,2000h\n" + ROWS, None, {}, "could be a clock time"),
        ("gene,0,6,12,18\n" + ROWS + "gene,3,9,15,21\n" + ROWS, None, {}, "Line 4 .* second table"),
        ("time,a,b\n0,<0.5,1\n8,<0.5,2\n16,7,3\n", None, {}, "'<0.5' where a number belongs"),
        ("gene,0,6,,18\n" + ROWS, None, {}, "Column 4 .* no time"),
        (long("gene,time,tpm,rpkm", "{gene},{time},{value},1{n}"), None, {}, "tpm, rpkm.*--value-column"),
        ("gene,0,6,12,18\n" + ROWS, None, {"layout": "long"}, "--gene-column and --time"),
        ("gene,0,6,12,18\n" + ROWS, None, {"layout": "tall"}, "wide, transposed, long"),
        ("gene,0,6,12,18\n" + ROWS, None, {"header_row": 9}, "Row 9"),
        ("gene,0,6,12,18\n" + ROWS, None, {"layer": "counts"}, "no h5ad"),
        ("gene,0,6,12,18\n" + ROWS, None, {"worksheet": 2}, "no xlsx"),
        ("gene,0,6,12,18\n" + ROWS, None, {"time_zone": "Mars"}, "Unknown time zone"),
        ("gene,s1,s2,s3,s4\n" + ROWS, 'sample,time,note\ns1,0,"late\ns2,6,\ns3,12,\ns4,18,\n', {}, "Line 2 .*quote"),
        ("!Series_title\tx\n!series_matrix_table_begin\nID_REF\ts1\na\t1\n", SHEET, {}, "cut short"),
        ("!Series_title\tx\n!series_matrix_table_begin\nID_REF\ts1\n!series_matrix_table_end\n", None, {}, "--samples"),
    ],
)
def test_a_doubt_names_what_settles_it(read, content, sheet, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, sheet, **options)


@pytest.mark.parametrize(
    ("header", "groups"),
    [
        ("WT_ZT0_1,WT_ZT6_1,KO_ZT0_1,KO_ZT6_1", "WT WT KO KO"),
        ("ZT0_WT1,ZT6_WT2,ZT0_KO1,ZT6_KO2", "WT WT KO KO"),
        ("liver.ZT0.F,liver.ZT6.F,liver.ZT0.M,liver.ZT6.M", "F F M M"),
        ("0h_18C,6h_18C,0h_25C,6h_25C", "18C 18C 25C 25C"),
        ("ZT0_dose1,ZT6_dose1,ZT0_dose2,ZT6_dose2", "dose1 dose1 dose2 dose2"),
        ("A_ZT0,A_ZT6,B_ZT0,B_ZT6", "A A B B"),
        ("ZT0,ZT6,ZT0_drug,ZT6_drug", "none none drug drug"),
    ],
)
def test_groups_in_names(read, header, groups):
    with pytest.warns(JaxcsWarning, match="seem to be groups"):
        assert read(f"gene,{header}\n{ROWS}").samples["group"].tolist() == groups.split()


@pytest.mark.parametrize("header", ["ZT0_A,ZT6_A,ZT0_B,ZT6_B", "ZT0_mouse1,ZT6_mouse1,ZT0_mouse2,ZT6_mouse2"])
def test_replicates_are_no_groups(read, header):
    samples = read(f"gene,{header}\n{ROWS}").samples
    assert list(samples) in (["time", "part1"], ["time", "mouse"]) and samples.iloc[:, 1].nunique() == 2


@pytest.mark.parametrize("name", ["N_unmapped", "__too_low_aQual", "Unassigned_NoFeatures", "X__no_feature"])
def test_uncounted_reads_are_no_gene_in_any_layout(read, name):
    down = f"time,Per1,Dbp,{name}\n" + DOWN.replace("\n", ",9\n")
    for content in (f"gene,0,6,12,18\n{name},9,9,9,9\n{ROWS}", down):
        with pytest.warns(JaxcsWarning, match=name):
            assert_whole(read(content))


def test_a_row_of_units_is_skipped(read):
    for content in ("time,Per1,Dbp\nh,AU,AU\n" + DOWN, long("gene,time,value\n-,h,-", "{gene},{time},{value}")):
        with pytest.warns(JaxcsWarning, match="Row 2 .* units"):
            assert_whole(read(content))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (",,WT,,KO\ngene,0,6,12,18\n" + ROWS, {}, "unclear which columns .*WT, KO"),
        ("#1.3\n3\t4\t0\t0\n" + ("id,0,6,12,18\n" + ROWS).replace(",", "\t"), {}, "announces 3 rows"),
        ("gene,11,12,13,14\nhours after dex,0,6,12,18\n" + ROWS, {}, None),
        ("gene,11,12,13,14\nwhen,0,6,12,18\n" + ROWS, {"time": "when"}, None),
    ],
)
def test_other_rows_of_a_header(read, content, options, message):
    with pytest.warns(JaxcsWarning, match=message) if message else nullcontext():
        assert_whole(read(content, **options))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (long("Var1,Var2,value", "{gene},s{n},{value}"), {}),
        (long("what,library,value", "{gene},s{n},{value}"), {}),
        ("gene,LFQ s1,LFQ s2,LFQ s3,LFQ s4\n" + ROWS, {"value_column": "LFQ *"}),
        ("gene," + ",".join(rf"D:\raw\s{n}.raw" for n in range(1, 5)) + "\n" + ROWS, {}),
    ],
)
def test_the_samples_of_a_sheet_are_found(read, content, options):
    assert_whole(read(content, SHEET, **options))


@pytest.mark.parametrize(
    "content", ["time,a,,b,\n0,1,2,5,6\n8,3,4,7,8\n", "gene,time,rep1,rep2\na,0,1,2\na,8,3,4\nb,0,5,6\nb,8,7,8\n"]
)
def test_replicates_side_by_side(read, content):
    study = read(content)
    ordered = study.expression[study.time.sort_values(kind="stable").index]
    assert ordered.T.to_dict("list") == {"a": [1, 2, 3, 4], "b": [5, 6, 7, 8]} and sorted(study.time) == [0, 0, 8, 8]


def test_cells_that_are_merged_downwards(tmp_path):
    rows = pd.MultiIndex.from_arrays([["WT", "WT", "KO", "KO"], [0, 6, 12, 18]], names=["genotype", "time"])
    pd.DataFrame(np.transpose(VALUES), rows, ["Per1", "Dbp"]).to_excel(tmp_path / "book.xlsx")
    assert_whole(study := read_study(tmp_path / "book.xlsx"))
    assert study.samples["genotype"].tolist() == ["WT", "WT", "KO", "KO"]


def test_a_cell_may_hold_a_line_break(read):
    study = read('gene,note,0,6,12,18\nPer1,"one, \ntwo",1.5,2.25,-3,4\nDbp,,4,5.5,6.125,7\n')
    assert_whole(study)
    assert study.annotation["note"].tolist() == ["one, \ntwo", ""]


def test_a_long_table_keeps_its_annotation(read):
    study = read(long("gene,symbol,sample,time,value", "{gene},of {gene},s{n},{time},{value}"))
    assert study.annotation["symbol"].tolist() == ["of Per1", "of Dbp"] and len(study) == 4


def test_a_soft_family_has_a_table_for_each_sample(read):
    content = "^SERIES = GSE1\n^PLATFORM = GPL1\n!platform_table_begin\nID\tGene Symbol\nDbp\tD\n!platform_table_end\n"
    for at, (first, second) in enumerate(zip(*VALUES, strict=True)):
        rows = [f"Per1\t{first}\tP\n", f"Dbp\t{second}\tA\n"][:: -1 if at % 2 else 1]
        content += f"^SAMPLE = GSM{at}\n!Sample_characteristics_ch1 = time: {6 * at} hr\n!sample_table_begin\n"
        content += f"ID_REF\tVALUE\tCALL\n{''.join(rows)}!sample_table_end\n"
    assert_whole(study := read(content))
    assert study.annotation["symbol"].tolist() == ["", "D"]


def test_a_soft_dataset_has_subsets(read):
    content = "^DATASET = GDS1\n"
    for at in range(4):
        content += (
            f"^SUBSET = {at}\n!subset_description = {6 * at} h\n!subset_sample_id = GSM{at}\n!subset_type = time\n"
        )
    table = "ID_REF,GSM0,GSM1,GSM2,GSM3\n" + ROWS
    assert_whole(read(content + "!dataset_table_begin\n" + table.replace(",", "\t") + "!dataset_table_end\n"))


def test_a_workbook_with_the_samples_on_another_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"sample": ["s1", "s2", "s3", "s4"], "time": [0, 6, 12, 18]}).to_excel(book, sheet_name="Who")
        pd.DataFrame(VALUES, ["Per1", "Dbp"], ["s1", "s2", "s3", "s4"]).to_excel(book, sheet_name="Data")
    assert_whole(read_study(path, worksheet="data", samples_worksheet=1))
    with pytest.raises(ValueError, match="no sheet 'Values'.*Who, Data"):
        read_study(path, worksheet="Values")


def test_a_formula_that_was_never_computed(tmp_path):
    book = openpyxl.Workbook()
    for row in (["gene", 0, 6, 12], ["Per1", 1, "=1+1", 3]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(JaxcsWarning, match="1 formula with no stored value.*C2"):
        assert read_study(tmp_path / "book.xlsx").expression.isna().to_numpy().tolist() == [[False, True, False]]


def test_pandas_saves_an_index_and_levels(tmp_path):
    frame = pd.DataFrame(VALUES, [3, 7], ["ZT0", "ZT6", "ZT12", "ZT18"])
    pd.concat([pd.Series(["Per1", "Dbp"], [3, 7], name="gene"), frame], axis=1).to_parquet(tmp_path / "filtered")
    assert_whole(read_study(tmp_path / "filtered"))
    levels = pd.MultiIndex.from_arrays([list("aabb"), frame.columns], names=["group", "time"])
    frame = frame.set_axis(levels, axis=1).set_axis(pd.Index(["Per1", "Dbp"], name="gene"))
    for write, name in ((frame.to_csv, "levels.csv"), (frame.to_excel, "levels.xlsx"), (frame.to_parquet, "levels")):
        write(tmp_path / name)
        study = read_study(tmp_path / name, where={"group": "b"})
        assert study.time.tolist() == [12, 18] and study.expression.to_numpy().tolist() == [[-3, 4], [6.125, 7]]


@pytest.mark.parametrize("store", [np.array, sparse.csr_matrix])
def test_an_h5ad_file_stays_on_disk_with_its_layers(tmp_path, store):
    values = np.ones((40, 10_000))
    layers = {"counts": store(2 * values), "other": store(3 * values)}
    obs = pd.DataFrame({"time": np.arange(40) * 0.6}, [f"s{at}" for at in range(40)])
    anndata.AnnData(store(values), obs, layers=layers).write_h5ad(tmp_path / "y.h5ad")
    tracemalloc.start()
    study = read_study(tmp_path / "y.h5ad", layer="counts")
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < values.nbytes and study.expression.X[:1, :2].sum() == 4
    with pytest.raises(ValueError, match="no layer 'raw'.*counts, other"):
        read_study(tmp_path / "y.h5ad", layer="raw")


def test_an_h5ad_file_keeps_its_other_parts(tmp_path):
    obs = pd.DataFrame({"time": [0, 6, 12, 18]}, list("abcd"))
    var = pd.DataFrame({"symbol": ["Per1", "Dbp"]}, ["e1", "e2"])
    parts = {"obsm": {"pca": np.eye(4)}, "obsp": {"near": sparse.eye(4).tocsr()}, "uns": {"tissue": "liver"}}
    data = anndata.AnnData(np.transpose(VALUES), obs, var, **parts)
    data.raw = data
    data.write_h5ad(tmp_path / "y.h5ad")
    study = read_study(tmp_path / "y.h5ad", gene_column="symbol")
    found = study.expression
    assert (found.uns, found.obsm["pca"].shape, found.obsp["near"].shape) == ({"tissue": "liver"}, (4, 4), (4, 4))
    assert found.raw.X[:].T.tolist() == VALUES and list(found.var_names) == ["Per1", "Dbp"]
    assert study.annotation.to_dict("list") == {"var_name": ["e1", "e2"]}


def test_an_oversized_gzip_is_measured_and_not_kept(read, monkeypatch):
    monkeypatch.setattr(text, "_READ_BYTES", 2**16)
    monkeypatch.setattr(text, "_KEPT_UNCHECKED_BYTES", 2**18)
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 2**25)
    packed = gzip.compress(b"0" * 2**20) * 40
    tracemalloc.start()
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(packed)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 2**22
    assert_whole(read(gzip.compress(("gene,0,6,12,18\n" + ROWS + "\n" * 2**19).encode())))


def test_every_part_of_a_name_is_a_column(read):
    names = [f"liver_{sex}_ZT{time}_Day_{day}_rep1" for sex, day in (("F", 1), ("M", 2)) for time in (0, 6)]
    study = read(f"gene,{','.join(names)}\n{ROWS}", where={"group": ["F", "M"]})
    assert study.samples.iloc[-1].to_dict() == {"time": 6, "group": "M", "part1": "liver", "day": 2, "replicate": 1}
    assert "group (F, M), part1 (liver), day (1, 2), replicate (1)" in study.description


@pytest.mark.parametrize(
    ("header", "times"),
    [("0_1,0_2,4_1,4_2,8_1,8_2", [0, 0, 4, 4, 8, 8]), ("1_0,1_4,1_8,2_0,2_4,2_8", [0, 4, 8] * 2)],
)
def test_of_two_numbers_the_time_is_the_one_that_does_not_count(read, header, times):
    assert read(f"gene,{header}\na,1,2,3,4,5,6\n").time.tolist() == times


def pairs(firsts, seconds):
    names = [f"{first}_{second}" for first in firsts for second in seconds]
    return f"gene,{','.join(names)}\na{',1' * len(names)}\n"


@pytest.mark.parametrize(("firsts", "seconds"), [((4, 8, 12), (0, 8, 16)), (range(1, 21), (8, 12, 16, 20))])
def test_where_both_numbers_fit_a_flag_names_each(read, firsts, seconds):
    with pytest.raises(ValueError, match="either number could be the time. Say --time first, or --time second"):
        read(pairs(firsts, seconds))
    for flag, times in (("first", firsts), ("second", seconds)):
        assert set(read(pairs(firsts, seconds), time=flag).samples["time"]) == set(times)


@pytest.mark.parametrize(
    ("times", "animals"),
    [(range(1, 25), (1, 3, 5)), (range(0, 24, 4), (12, 15, 21, 24, 30)), ((0, 12), (3, 7, 12, 19))],
)
def test_animals_need_not_be_numbered_from_one(read, times, animals):
    assert set(read(pairs(times, animals)).time) == set(times)


@pytest.mark.parametrize(
    ("header", "cell"), [("Clock,HR,SBP", "{}:00"), ("Sample,Ct,dCt", "ZT{}_1"), ("Date,T,Rain", "2024-05-06 {}:00")]
)
def test_a_measurement_with_the_name_of_a_time_loses_to_marked_times(read, header, cell):
    measured = [75, 60, 0, 81, 59, 66]
    study = read(header + "\n" + "".join(f"{cell.format(4 * at)},{one},1.5\n" for at, one in enumerate(measured)))
    assert study.time.tolist() == list(range(0, 24, 4)) and study.expression.iloc[0].tolist() == measured


@pytest.mark.parametrize(
    ("content", "message", "times"),
    [
        ("t,a\n12.5,1\n16.56,2\n10.59,3\n9.1,4\n", "may be measured", [12.5, 16.56, 10.59, 9.1]),
        ("Sample,Time,a\nZT0_1,3,1\nZT6_1,3,2\nZT12_1,4,3\nZT18_1,2,4\n", "name of ZT.* says another", [3, 3, 4, 2]),
        ("sample,time,a\nZT0_1,0,1\nZT6_1,6,2\nZT12_1,12,3\nZT18_1,8,4\n", "name of ZT18_1", [0, 6, 12, 8]),
        ("gene,ZT0,ZT6,CT0,CT6\n" + ROWS, r"groups \(ZT, CT\)", [0, 6, 0, 6]),
        ("gene,C1_0h,C1_6h,D1_0h,D1_6h\n" + ROWS, r"groups \(C1, D1\)", [0, 6, 0, 6]),
    ],
)
def test_a_doubt_about_the_times_is_said(read, content, message, times):
    with pytest.warns(JaxcsWarning, match=message):
        assert read(content).time.tolist() == times


def test_a_control_well_does_not_make_ct_the_time(read):
    with pytest.raises(ValueError, match="not times"):
        read("Sample,Ct,dCt\nZT0_1,25.1,5\nZT6_1,23.2,3\nZT12_1,24.9,5\nZT18_1,22.4,2\nNTC,38.2,1\n")


def test_a_mark_of_maxquant_names_no_protein(read):
    assert_whole(read("Reverse,Protein IDs,ZT0,ZT6,ZT12,ZT18\n+,REV__1,1,1,1,1\n," + ",".join(ROWS.splitlines(True))))


def test_hours_that_run_on_through_the_days(read):
    assert read("gene,Day1_0h,Day1_12h,Day2_24h,Day2_36h\n" + ROWS).time.tolist() == [0, 12, 24, 36]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,WT,time.1,KO\n0,1,2,3\n8,4,10,6\n16,7,18,9\n", "Column 3 .* its own times"),
        ("gene,ZT0,ZT1_5,ZT3,ZT4_5\n" + ROWS, "half hours"),
        ("time,a\n2025-05-06,1\n2025-05-06 06:00,1\n2025-05-06,2\n2025-05-06 18:00,3\n", "date alone"),
    ],
)
def test_times_that_cannot_be_trusted(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_remedy_for_days_in_names_works(read):
    content = "gene,CT0_day1,CT12_day1,CT0_day2,CT12_day2\n" + ROWS
    with pytest.warns(JaxcsWarning, match=r"--time 'day\+time'"):
        read(content, period=21)
    assert read(content, period=21, time="day+time").time.tolist() == [0, 12, 24, 36]


def test_a_cell_may_be_long(read):
    limit, note = csv.field_size_limit(), "GO:1, " * 30_000 + "end"
    study = read(f'gene,note,0,6,12,18\nPer1,"{note}",1.5,2.25,-3,4\nDbp,,4,5.5,6.125,7\n')
    assert_whole(study)
    assert study.annotation["note"].iloc[0] == note and csv.field_size_limit() == limit


def test_a_clock_of_24_in_a_spreadsheet(read):
    times = [dt.time(6), dt.time(12), dt.time(18), dt.datetime(1900, 1, 1)]
    book = kinds.workbook([["day", "time", "a"], *([day, time, 1.5] for day in (1, 2) for time in times)])
    assert read(book, period=21).time.tolist() == list(range(6, 49, 6))


@pytest.mark.parametrize("other", ["clock", "date"])
def test_irregular_times_that_fill_a_day_are_no_measurement(read, other):
    times = [3.6, 10.6, 21.1, 12.9, 1.2]
    cells = [f"{int(time)}:30" if other == "clock" else f"2024-03-0{1 + at}" for at, time in enumerate(times)]
    assert read(kinds.text([[other, "CT", "a"], *zip(cells, times, times, strict=True)])).time.tolist() == times


@pytest.mark.parametrize(("hours", "lost"), [((8, 12, 16), 0), ((8, 12, 16, 20), 1), ((3, 9, 15, 21), 0)])
def test_a_date_alone_is_no_midnight_where_the_schedule_has_none(read, hours, lost):
    cells = [f"2025-05-0{day} {hour:02}:00" for day in (6, 7) for hour in hours]
    cells[len(hours) + lost] = "2025-05-07"
    with pytest.raises(ValueError, match="date alone.*00:00"):
        read("time,a\n" + "".join(f"{cell},1\n" for cell in cells))
