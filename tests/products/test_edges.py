"""Reading edge lists the way people write them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import InputError
from mcjax.io import edges
from mcjax.io.edges import as_graph, read_edges


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "edges.txt"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_edges(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 2",
        "# A path\n\n1\t2\r\n2\t3\r\n",
        "  0   1  # first, of two\n% more\n1 2 \n",
        "\ufeffSource;Target;\n0;1;\n1;2;\n;;\n",
        '"","from","to"\n"1","Zoë","b c"\n"2","b c",d\n',
        "target,source,Type\n1,0,Undirected\n2,1,Undirected\n",
        "0 1 {}\n1 2 {}\n",
        "```\n0 | 1\n1 | 2\n```\n",
        "sep=;\n0;\t1\n\ufeff1;\t2\n\x1a",
        "0 1\n1\t2\n",
        '"0"\xa0"1"\n"1"\xa0"2"\n',
        "# target source\n0 1\n1 2\n",
        "Node 1,Node 2\nNew York,Los Angeles\nLos Angeles,Rio\n",
        "0.000000000000000000e+00 1.000000000000000000e+00\n1.0 2.0\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_one_path_written_many_ways(read, text, encoding):
    graph = read(text, encoding)
    assert (graph.vertices, graph.edges.tolist()) == (3, [[0, 1], [1, 2]])
    assert graph.weights.tolist() == [1, 1]


@pytest.mark.parametrize(
    "text", ["0 1 2.5\n1 2 −1", "weight,u,v\n2.5,0,1\n-1,1,2", "0 1 {'weight': 2.5}\n1 2 -1e0"]
)
def test_weights(read, text):
    assert read(text).weights.tolist() == [2.5, -1]


def test_what_a_table_of_numbers_would_read_otherwise(read):
    assert read("0 1 2\n1 2 3").weights.tolist() == [2, 3]  # Not a header that counts columns.
    assert read("0;1;1.500").weights.tolist() == [1.5]
    assert read('u,v\nNA,Inf\n"#tag",12d4').labels == ("NA", "Inf", "#tag", "12d4")
    assert read(f"{2**60} {2**60 + 1}", vertices=2).labels == (2**60, 2**60 + 1)


def test_vertices_with_no_edge(read):
    assert read("0 1\n3 4", vertices=6).edges.tolist() == [[0, 1], [3, 4]]
    assert read("10 20\n20 70", vertices=3).labels == (10, 20, 70)
    with pytest.raises(InputError, match="at least 3"):
        read("0 1\n1 2", vertices=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no edges"),
        ("0 1\n1 1", "line 2 joins vertex 1 to itself"),
        ("0 1\n\n1 0", "line 3 repeats line 1"),
        ("0 1\n2", "line 2 has 1 column"),
        ("0 1\n1 2 3", "line 2 has 3 columns"),
        ("0 1 1 0\n1 0 0 1", "line 1 has 4 columns"),
        ("0 -1", "'-1' is not a vertex"),
        ("0 1.5", "'1.5' is not a vertex"),
        ("2 1.000", "'1.000' is not a vertex"),
        ("a b\nb c", "header source,target"),
        ("0 1\n3 4", "Say with `vertices`"),
        ("4 3\n1 2\n2 3\n1 4", "could be an edge, or the counts"),
        ("0;1;0,5", "decimal point"),
        ("0 1 nan", "not a finite number"),
        ("u,v,strength\n0,1,2", "'strength' is unknown"),
        ("u,v\n0,1\nTotal,1", "mixes named and numbered"),
        ("u,v\nBob,Cy\nbob.,Al", "look like one vertex"),
        ("u,v\n#REF!,1\n0,1", "line 2: '#REF!'"),
        ("u,v\na,b\n#tag,b", "could be a comment"),
        ("%%MatrixMarket matrix\n3 3 1\n1 2", "Matrix Market"),
        ("0 " + "1" * 5000, "is not a vertex"),
        ("0 1\0", "is not a vertex"),
    ],
)
def test_a_malformed_file_names_its_fault(read, text, message):
    with pytest.raises(InputError, match=message) as error:
        read(text)
    assert "edges.txt" in str(error.value)


def test_limits_and_paths(read, monkeypatch, tmp_path):
    monkeypatch.setattr(edges, "MAX_EDGES", 2)
    with pytest.raises(InputError, match="limit of 2 edges"):
        read("0 1\n1 2\n2 3")
    with pytest.raises(InputError, match="at most"):
        read("0 1", vertices=10**12)
    with pytest.raises(InputError, match="not a regular file"):
        read_edges(tmp_path)
    with pytest.raises(InputError, match="Cannot read"):
        read_edges(tmp_path / "absent")


@pytest.mark.parametrize(
    "given",
    [5, [], [1, 2], [(0, 1, 2, 3)], [(0, -1)], [(0, 0.5)], [(0, 1, "x")], np.eye(3), {0: [1]}],
)
def test_a_malformed_list_is_refused(given):
    with pytest.raises(InputError):
        as_graph(given)


def test_lists_of_names_and_arrays():
    assert as_graph([((0, 0), (0, 1)), ((0, 1), (1, 1))]).vertices == 3
    assert as_graph(np.array([[1, 2, 0.5]])).weights.tolist() == [0.5]


@given(st.text('0123 \t,;\n\r"#.-e{}uv', max_size=30))
def test_any_text_gives_a_simple_graph_or_a_clear_error(read, text):
    try:
        graph = read(text)
    except InputError as error:
        assert "edges.txt" in str(error)
    else:
        assert len({frozenset(pair) for pair in graph.edges.tolist()}) == len(graph.edges)
        assert graph.edges.max() < graph.vertices
