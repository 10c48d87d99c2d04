import network_cournot
import pytest
from games import solved
from road_network import Arc, NetworkFileError, read_network, read_trips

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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r\n"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
        'My roads\n\nCapacity, From ,To,Free flow time,\n10,1.0,"Köln",2.5,\n,,,,\n20,Köln,3,1,',
    ],
)
def test_csv_as_people_save_it(saved, text, encoding):
    assert read_network(saved(text, encoding)).arcs == (
        Arc(1, "Köln", 2.5, 10, 2.5),
        Arc("Köln", 3, 1, 20, 1),
    )


def test_tntp(saved):
    network = read_network(saved(TNTP))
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
        (CSV.replace(",", ";").replace("2.5", "2,5").replace("20", "2.000"), "line 3: .*ambiguous"),
        (TNTP.replace("LINKS> 2", "LINKS> 3"), "line 1: 3 links are declared"),
        (TNTP[:-22], "line 7: found"),
    ],
)
def test_errors_name_the_line_and_the_cause(saved, text, message):
    with pytest.raises(NetworkFileError, match=message):
        read_network(saved(text))
