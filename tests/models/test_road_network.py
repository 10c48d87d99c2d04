import warnings

import network_cournot
import pytest
from games import solved
from hypothesis import given
from hypothesis import strategies as st
from network_files.number_formats import readings
from road_network import Arc, NetworkFileError, NetworkFileWarning, read_network, read_trips

CSV = "tail,head,time,capacity\n1,Köln,2.5,10\nKöln,3,1,20\n"
TNTP = (
    "<NUMBER OF LINKS> 2\n<FIRST THRU NODE> 2\n<END OF METADATA>\n\n~ tail head\n"
    "\t1\t2\t10\t9\t2.5\t0.15\t4\t0\t0\t1\t;\n\t2\t3\t20\t9\t1\t0.15\t4\t0\t0\t1;\n"
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "network").write_bytes(text.encode(encoding))
        return tmp_path / "network"

    return save


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        'My roads\n\nCapacity, From ,To,Free flow time,\n10,1.0,"Köln",2.5,\n,,,,\n20,Köln,3,1,',
        "".join(f"\t{line}\n" for line in CSV.replace(",", "\t").splitlines()),
        CSV.replace("time,capacity", '"Time\n(min)",capacity in veh/h'),
        CSV.replace("capacity\n", "capacity\n-,-,min,veh/h\n"),
        CSV + "Total,,3.5,30\n",
        CSV + ",,3.5,30\n",
        CSV + "Total,2 arcs,3.5,30\n",
        CSV + "Sum:,,,30\nAverage,,1.75,15\n",
        "2024 2025 roads\n" + CSV.replace("time", "Travel time [min]"),
        "# " + CSV + "# 1,3,9,9\n",
        CSV.replace("\nKöln", "\ntail,head,time,capacity\nKo\u0308ln").replace(",3,", ",3E+00,"),
    ],
)
def test_csv_as_people_save_it(saved, text, encoding):
    assert read_network(saved(text, encoding)).arcs == (
        Arc(1, "Köln", 2.5, 10, 2.5),
        Arc("Köln", 3, 1, 20, 1),
    )


def test_tntp(saved):
    titles = "<ORIGINAL HEADER>~\tTail\tHead\tCapacity\tLength\tFree Flow Time\t;\n<END"
    network = read_network(saved(TNTP))
    assert read_network(saved(TNTP.replace("<END", titles))) == network
    assert network.arcs == (Arc(1, 2, 2.5, 10, 2.5), Arc(2, 3, 1, 20, 1)) and network.zones == {1}
    solved(network_cournot.build_on(network), "ep_penalty")
    assert read_trips(saved("<TOTAL OD FLOW> 7\nOrigin 1\n 1 : 1.0; 2 : 6.0;\n")) == {(1, 2): 6}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the file is empty"),
        (CSV.replace("capacity", "size"), "line 1: the header needs one column named 'capacity'"),
        (CSV.replace("2.5", "soon"), "line 2: the time is 'soon'"),
        (CSV.replace("2.5", "2,5"), "line 2: found 5 fields"),
        (CSV.replace("20", "0"), "line 3: the capacity is 0"),
        ("tail;head;time;capacity\n1;2;3;1.200\n", "line 2: .*1.2 or 1200.*decimal="),
        ('tail,head,time,capacity\n1,2,3,"1,200"\n', "line 2: .*ambiguous"),
        ("tail;head;time;capacity\n1;2;2,5;1.200\n2;3;2.5;9\n", "line 2: .*ambiguous"),
        ("tail,head,time,capacity,cost\n1,2,3,4,$5\n2,3,4,5,6 €\n", "line 3: .*another currency"),
        (CSV + "#REF!,3,1,20\n", "line 4: a node is missing"),
        (CSV + "Ely,,1,20\n", "line 4: a node is missing"),
        (CSV.replace("2.5,10", "n/a,n/a"), "line 2: the time is 'n/a'"),
        (CSV.replace("Köln", "\x1b[32mKöln"), "line 2: .*control character"),
        ("PK\3\4", "line 1: this is a workbook"),
        (TNTP.replace("LINKS> 2", "LINKS> 3"), "line 1: 3 links are declared"),
        (TNTP[:-22], "line 7: found"),
    ],
)
def test_errors_name_the_line_and_the_cause(saved, text, message):
    with pytest.raises(NetworkFileError, match=message):
        read_network(saved(text))


@pytest.mark.parametrize(
    ("row", "options", "expected"),
    [
        ("1;2;2,5;1.200;7", {}, (2.5, 1200, 7)),
        ("1;2;2.5;1,200;7", {}, (2.5, 1200, 7)),
        ("1;2;1.125;1,200.5;7", {}, (1.125, 1200.5, 7)),
        ("1;2;3;1.200;1.000.000", {}, (3, 1200, 1e6)),
        ("1;2;3;1\u202f200;1 007,50 €", {}, (3, 1200, 1007.5)),
        ("1;2;3;1.200;7,- €", {}, (3, 1200, 7)),
        ("1;2;3;1 200; -   € ", {}, (3, 1200, 0)),
        ("1;2;3;1'200;CHF 7", {}, (3, 1200, 7)),
        ("1;2;3;1.200;US$7", {"decimal": ","}, (3, 1200, 7)),
        ("1;2;3;1.200;7", {"decimal": "."}, (3, 1.2, 7)),
    ],
)
def test_numbers_as_spreadsheets_write_them(saved, row, options, expected):
    path = saved(f"tail;head;time;capacity;cost (EUR)\n{row}\n")
    assert read_network(path, **options).arcs == (Arc(1, 2, *expected),)


@given(st.integers(0, 10**12), st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]))
def test_a_formatted_number_has_its_value_as_its_only_reading(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(text) == {marks[1]: cents / 100}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Москва Тверь Уфа А M4-Дон"),  # noqa: RUF001
        ("koi8-r", "Москва Тверь"),
        ("cp1253", "Αθήνα Πάτρα"),
        ("cp1250", "Łódź Białystok"),
        ("gbk", "北京 上海 广州 天津 西安"),
        ("big5", "台北 高雄 台中 新竹"),
        ("shift_jis", "東京 大阪 京都 なら ナゴヤ"),
        ("iso2022_jp", "東京 大阪"),
        ("euc_jp", "東京 大阪"),
        ("euc_kr", "서울 부산 대구 인천"),
    ],
)
def test_another_code_page_is_asked_for(saved, encoding, names):
    for name in names.split():
        path = saved(CSV.replace("Köln", name), encoding)
        with pytest.raises(NetworkFileError, match=r"line 2: .*encoding="):
            read_network(path)
        assert read_network(path, encoding=encoding).nodes == [1, name, 3]


@pytest.mark.parametrize(
    "name", ["Köln", "São João", "Pont à Mousson", "Großröhrsdorf", "ÉVRY", "Nº 5", "Exit 3½"]
)
def test_western_text_is_read_with_a_warning(saved, name):
    with pytest.warns(NetworkFileWarning, match="read as Windows-1252"):
        assert read_network(saved(CSV.replace("Köln", name), "cp1252")).nodes == [1, name, 3]


def test_a_stray_byte_in_utf_8(tmp_path):
    (tmp_path / "roads").write_bytes(CSV.encode() + b"3,Caf\xe9,1,1\n")
    with pytest.raises(NetworkFileError, match="line 4: the byte 0xE9 is not UTF-8"):
        read_network(tmp_path / "roads")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV.replace("\nKöln", "\nKÖLN"), "'KÖLN' and 'Köln' are read as one node"),
        (CSV.replace("capacity", "capacity,costs").replace("10", '10,"a\nb"'), "left out: 'costs'"),
        (CSV.replace("capacity", "capacity,note").replace("0\n", '0,"\n'), "left out: 'note'"),
        (CSV.replace("capacity", "capacity,cost"), "line 2: the cost is empty.*2 of 2 rows"),
        (CSV + "Source: a survey\n", "line 4: .* taken for a note"),
    ],
)
def test_what_is_assumed_or_left_out_is_named(saved, text, message):
    with pytest.warns(NetworkFileWarning, match=message):
        assert read_network(saved(text)) == read_network(saved(CSV))


@pytest.mark.parametrize("names", [("a", "A", "b"), ("Total", "Sum", "b"), ("#1", "#2", "#3")])
def test_odd_names_are_still_nodes(saved, names):
    text = "tail,head,time,capacity\n{0},{1},1,9\n{1},{2},1,9\n".format(*names)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_network(saved(text)).nodes == list(names)


@pytest.mark.filterwarnings("ignore:.*read as one node")
@pytest.mark.parametrize(
    ("first", "second", "time"),
    [
        (1006, "1 006", "1"),
        (1006, "1.006", "1,5"),
        (1006, "1,006", "1.5"),
        (1006, "1.006", "1"),
        ("King's Lynn", "KING\u2019S LYNN", "1"),
        ("izmir", "\u0130ZM\u0130R", "1"),
        ("Liège", "Lie\u0300ge", "1"),
    ],
)
def test_one_node_in_two_spellings(saved, first, second, time):
    text = f"tail;head;time;capacity\nA;{first};{time};9\n{second};B;1;9\n"
    assert read_network(saved(text)).nodes == ["A", first, "B"]


def test_a_byte_order_mark_overrules_the_encoding_given(saved):
    assert read_network(saved(CSV, "utf-8-sig"), "cp1251").nodes == [1, "Köln", 3]


def test_a_last_arc_that_happens_to_be_a_sum_is_kept(saved):
    assert len(read_network(saved(CSV + "3,Ely,3.5,30\n")).arcs) == 3
