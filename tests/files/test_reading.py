import datetime as dt
import gzip
import sys

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcs import JaxcsWarning, read_study
from jaxcs.support import limits

CLEAN = "gene,0,6,12,18\nPer1,1.5,2.25,-3,1e-3\nNoël,4,,6.125,1250.5\n"
NAMED = CLEAN.replace("0,6,12,18", "s1,s2,s3,s4")
SHEET = "sample,time,group\ns3,12,b\ns1,0,a\ns4,18,b\ns2,6,a\n"
VALUES = [[1.5, 2.25, -3, 0.001], [4, np.nan, 6.125, 1250.5]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(study):
    np.testing.assert_array_equal(study.expression, VALUES)
    assert (list(study.expression.index), study.time.tolist()) == (["Per1", "Noël"], [0, 6, 12, 18])


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "title": lambda text: "Liver study, 2024\n\n" + text,
    "padded title": lambda text: "Liver study,,,\n,,,\n" + text,
    "comments": lambda text: "# exported\n" + text + "# end\n",
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "spaces": lambda text: text.replace(",", " , "),
    "quotes": lambda text: each_line(text, lambda line: '"' + line.replace(",", '","') + '"'),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "trailing separator in rows only": lambda text: text.replace("\n", ",\n").replace(",\n", "\n", 1),
    "empty first column": lambda text: each_line(text, lambda line: "," + line),
    "upper case header": lambda text: text.split("\n")[0].upper() + text[text.index("\n") :],
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_a_clean_one(read, form):
    assert_clean(read(SAVED_AS[form](CLEAN)))
    assert_clean(read(SAVED_AS[form](NAMED), SAVED_AS[form](SHEET)))


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.replace("gene", corner) for corner in ("", "#", "ID\\ZT", "Unnamed: 0", "time")),
        CLEAN.replace("gene,", ""),
        *(CLEAN.replace(",,", f",{missing},") for missing in ("NA", "n/a", "NaN", "#N/A", "null", "-", ".", " ")),
        CLEAN.replace("-3", "\u22123").replace("1250.5", '"1,250.5"'),
        EUROPEAN.replace("1250,5", "1.250,5"),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        "gene,entrez,name,0,6,12,18\nPer1,5187,period 1,1.5,2.25,-3,1e-3\nNoël,12,none,4,,6.125,1250.5\n",
        "0,6,12,18,gene\n1.5,2.25,-3,1e-3,Per1\n4,,6.125,1250.5,Noël\n",
        ",gene,0,6,12,18\n0,Per1,1.5,2.25,-3,1e-3\n1,Noël,4,,6.125,1250.5\n",
        "Gene,Time,Value\nPer1,0,1.5\nPer1,6,2.25\nPer1,12,-3\nPer1,18,1e-3\nNoël,18,1250.5\nNoël,0,4\nNoël,12,6.125\n",
    ],
)
def test_other_layouts_read_as_a_clean_one(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    "text",
    [
        "sample,Per1,Noël\ns1,1.5,4\ns2,2.25,\ns3,-3,6.125\ns4,1e-3,1250.5\n",
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tbam/s1.bam\tbam/s2.bam\tbam/s3.bam\tbam/s4.bam\n"
        "Per1\t1;1\t5;90\t60;140\t+;+\t107\t1.5\t2.25\t-3\t1e-3\nNoël\t2\t7\t80\t-\t74\t4\t\t6.125\t1250.5\n",
        "gene,sample,value\nPer1,s1,1.5\nPer1,s2,2.25\nPer1,s3,-3\nPer1,s4,1e-3\nNoël,s4,1250.5\nNoël,s1,4\nNoël,s3,6.125\n",
    ],
    ids=["transposed", "featureCounts", "long"],
)
def test_samples_are_found_by_their_names(read, text):
    assert_clean(read(text, SHEET))


def test_a_row_of_totals_is_no_gene(read):
    with pytest.warns(JaxcsWarning, match="line 4 of matrix.csv, 'Total'") as caught:
        assert_clean(read(CLEAN + "Total,5.5,2.25,3.125,1250.5\n"))
    assert len(caught) == 1


def test_a_code_page_is_reported_or_given(read):
    with pytest.warns(JaxcsWarning, match="Windows-1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert read(CLEAN.replace("Noël", "Ген").encode("cp1251"), encoding="cp1251").expression.index[1] == "Ген"


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("18,ZT4.5,ZT-2,CT0_1_A", [18, 4.5, -2, 0]),
        ("ZT_4_REP_2,T3_Rep1,zt 8b,12h", [4, 3, 8, 12]),
        ("0,0,3,3", [0, 0, 3, 3]),
        ("0,0.5,1,1.5", [0, 0.5, 1, 1.5]),
        ("liver_ZT02_1,liver_ZT02_2,liver_ZT10_1,liver_ZT10_2", [2, 2, 10, 10]),
        ("08:30,12:00,4_1,4_B", [8.5, 12, 4, 4]),
    ],
)
def test_times_in_the_header(read, header, times):
    assert read(CLEAN.replace("0,6,12,18", header)).time.tolist() == times


@pytest.mark.parametrize(
    ("cells", "times"),
    [
        (["8.5", "13:15", "11:30 PM", "12:00 am"], [8.5, 13.25, 23.5, 0]),
        (["2024-03-01 22:00", "2024-03-02T04:30:00", "", "NA"], [22, 28.5, np.nan, np.nan]),
        (["13/03/2024 22:00", "14/03/2024 1:30 PM", "13/03/2024 06:00", "13/03/2024 07:00"], [22, 37.5, 6, 7]),
    ],
)
def test_times_in_a_sheet(read, cells, times):
    sheet = "sample,Time\n" + "".join(f"s{at},{cell}\n" for at, cell in enumerate(cells, start=1))
    np.testing.assert_array_equal(read(NAMED, sheet).time, times)


def test_gene_names_stay_text(read):
    names = ["NA", "007", "SEPT14", "1e5", "007", "#7"]
    assert list(read("gene,0,8,16\n" + "".join(f"{name},1,2,4\n" for name in names)).expression.index) == names


def test_the_sheet_follows_the_matrix_and_can_be_filtered(read):
    study = read(
        NAMED, "sample,time,who,age\ns2,6,007,30\ns1,0,7,41\ns3,,8,52\ns4,18,9,63\n", where={"Age": [30, 41, 52]}
    )
    assert study.samples[["who", "age"]].to_dict("list") == {"who": ["7", "007", "8"], "age": [41, 30, 52]}
    assert study.description.startswith(
        "Read 2 genes × 3 samples (1 with no time) from matrix.csv, at 2 times from 0 to 6"
    )
    with pytest.warns(JaxcsWarning, match="1 sample that matrix.csv lacks: s5"):
        assert_clean(read(NAMED, SHEET + "s5,3,a\n"))


@pytest.mark.parametrize("codes", [["1.1", "1.10", "2", "3"], [str(10**17 + at) for at in range(4)]])
def test_codes_that_would_merge_as_numbers_stay_text(read, codes):
    sheet = "sample,time,who\n" + "".join(f"s{at},{at},{code}\n" for at, code in enumerate(codes, start=1))
    assert read(NAMED, sheet).samples["who"].tolist() == codes


def test_replicates_of_a_long_table_keep_their_people(read):
    study = read("gene,time,subject,value\na,0,x,1\na,0,y,2\na,6,x,3\nb,6,x,6\nb,0,y,5\nb,0,x,4\n")
    assert study.expression.to_numpy().tolist() == [[1, 2, 3], [4, 5, 6]]
    assert study.samples.to_dict("list") == {"time": [0, 0, 6], "subject": ["x", "y", "x"]}


def test_a_spreadsheet_with_time_cells(tmp_path):
    times = [dt.time(0), dt.time(6), dt.timedelta(hours=12), "6:00 PM"]
    contents = {
        "matrix.xlsx": [
            ["A title"],
            [],
            ["gene", "s1", "s2", "s3", "s4"],
            ["Per1", *VALUES[0]],
            ["Noël", 4, None, 6.125, "1250.5"],
        ],
        "sheet.xlsx": [["sample", "time"], *([f"s{at}", time] for at, time in enumerate(times, start=1))],
    }
    for name, rows in contents.items():
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / name)
    assert_clean(read_study(tmp_path / "matrix.xlsx", tmp_path / "sheet.xlsx"))


def test_parquet_and_h5ad(tmp_path):
    frame = pd.DataFrame(VALUES, ["Per1", "Noël"], ["ZT0", "ZT6", "ZT12", "ZT18"])
    for stored in (frame, frame.rename_axis("gene").reset_index()):
        stored.to_parquet(tmp_path / "matrix.parquet")
        assert_clean(read_study(tmp_path / "matrix.parquet"))
    obs = pd.DataFrame({"time": [0.0, 6, 12, 18], "group": list("abab")}, frame.columns)
    anndata.AnnData(frame.T, obs=obs).write_h5ad(tmp_path / "matrix.h5ad")
    study = read_study(tmp_path / "matrix.h5ad", where={"group": "a"})
    assert (study.expression.to_memory().X.tolist(), study.time.tolist()) == ([[1.5, 4], [-3, 6.125]], [0, 12])


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "matrix.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="pip install openpyxl"):
        read_study(tmp_path / "matrix.xlsx")


@pytest.mark.parametrize(
    ("matrix", "sheet", "message"),
    [
        ("", None, "no content"),
        ("gene,0,6,12\n", None, "no rows"),
        (b"\x00\x01\x02\xff" * 50, None, "not a text table|not valid"),
        (b"PK\x03\x04broken", None, "not a readable xlsx"),
        (b"PAR1broken", None, "not a readable Parquet"),
        (b"\x89HDFbroken", None, "not a readable h5ad"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], None, "damaged or incomplete"),
        (CLEAN.replace("0,6,12,18", "GSM968833,GSM968834,GSM968835,GSM968836"), None, "not times.*--samples"),
        (CLEAN.replace("0,6,12,18", "S12,6,12,18"), None, "not times.*S12"),
        (CLEAN.replace("0,6,12,18", "0,0.1,3,3.1"), None, "tenth of an hour or.*replicate"),
        (CLEAN.replace("0,6,12,18", "ZT-0,ZT-6,ZT-12,ZT-18"), None, "minus sign or a separator"),
        ("Cry1,7.1,6.2,8.3,5.9\n" + CLEAN.split("\n", 1)[1], None, "looks like a gene's values"),
        (CLEAN.replace("2.25", "high"), None, r"'high'.*row Per1 \(line 2\), column 6"),
        (CLEAN.replace("2.25", "2_5"), None, "'2_5'"),
        (CLEAN.replace("2.25", '"2,25"'), None, "'2,25'.*--decimal"),
        (CLEAN.replace("2.25", "2,25"), None, "Line 2 .* has 6 cells"),
        (CLEAN[:-12], None, "Line 3 .*cut short"),
        ("gene;0;8;16\na;1.234;950;12\n", None, "decimal mark or a thousands mark"),
        ("gene\t0\t8\t16\na\t1,234\t950\t12\n", None, "decimal mark or a thousands mark"),
        (NAMED, SHEET.replace("s1", "x1"), "Only in matrix.csv: s1. Only in sheet.csv: x1"),
        (NAMED, SHEET.replace("s1,0,a\n", ""), "Only in matrix.csv: s1"),
        (NAMED, SHEET + "s1,3,a\n", "more than once in sheet.csv: s1"),
        (NAMED.replace("s2", "s1"), SHEET, "more than once in matrix.csv: s1"),
        (NAMED, SHEET.replace("time", "hour"), "no column 'time'.*sample, hour, group"),
        (NAMED, SHEET.replace("12", "noon-ish"), "'noon-ish' of sample s3"),
        (NAMED, SHEET.replace("12", "0830"), "'0830'"),
        (NAMED, "sample,time\ns1,45352\ns2,45352.25\ns3,45352.5\ns4,45352.75\n", "count of days"),
        ("gene,sample,time,value\na,s1,0,1\na,s1,6,2\n", None, "more than one value for gene a in sample s1"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, matrix, sheet, message):
    with pytest.raises(ValueError, match=message):
        read(matrix, sheet)


def test_a_stated_decimal_mark_settles_a_doubt(read):
    text = "gene;0;8;16\na;1.234;950;12\n"
    assert [read(text, decimal=mark).expression.iloc[0, 0] for mark in ".,"] == [1.234, 1234]


def test_a_date_that_can_be_read_two_ways_matters_for_other_periods(read):
    sheet = "sample,time\n" + "".join(f"s{day},0{day}/02/2024 08:00\n" for day in range(1, 5))
    assert (read(NAMED, sheet).time % 24 == 8).all()
    with pytest.raises(ValueError, match="day first or month first"):
        read(NAMED, sheet, period=25)


@pytest.mark.parametrize("members", [1, 50])
def test_a_file_that_unpacks_too_far_is_refused(read, monkeypatch, members):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 10**6)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read(gzip.compress(b"0" * (10**7 // members)) * members)
