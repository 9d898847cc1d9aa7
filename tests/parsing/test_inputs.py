import numpy as np
import pytest
import xarray as xr
from SALib.util import read_param_file, scale_samples
from scipy import stats

import xsobol as xs
from xsobol.design.overview import describe_factors

EXPECTED = {
    "depth": xs.Input((100, 500.5), group="site"),
    "température": xs.Input(stats.norm(8, 0.001), group="site"),
    "leach": stats.loguniform(1e-3, 1e-2),
}
TABLE = """name,distribution,low,high,mean,sd,group
depth,uniform,100,500.5,,,site
température,normal,,,8,0.001,site
leach,loguniform,0.001,0.01,,,
"""
SALIB = """depth 100 500.5 site unif
température 8 0.001 site norm
leach 0.001 0.01 NA logunif
"""
TOML = """
depth = [100, 500.5]
"température" = { distribution = "normal", mean = 8, sd = 0.001 }
leach = { distribution = "loguniform", low = 1e-3, high = 1e-2 }
[groups]
site = ["depth", "température"]
"""
ANY_TEXT = {
    "clean": str.encode,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-le"),
    "cp1252": lambda t: t.encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "no last newline": lambda t: t.rstrip().encode(),
    "empty rows": lambda t: t.replace("\n", "\n\n").encode(),
    "comment": lambda t: f"# Inputs, as of May\n{t}".encode(),
}
VARIANTS = {
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "title row": f"Inputs of the site model,,,,,,\n,,,,,,\n{TABLE}",
    "letter case": TABLE.replace("name,distribution,low", "Name,DISTRIBUTION, Low").replace(
        "uniform", "Uniform"
    ),
    "other headings": TABLE.replace(
        "name,distribution,low,high,mean,sd", "Parameter name,Dist,lb,Max. value,Mean,Std dev"
    ),
    "a comment that could be a header": f"# name, as in the manual\n{TABLE}",
    "salib title": f"Inputs of the model of the site\n{SALIB}",
    "fortran": TABLE.replace("0.001", "1.0D-3"),
    "salib commas": SALIB.replace(" ", ","),
    "salib tabs": SALIB.replace(" ", "\t"),
    "salib aligned": SALIB.replace(" ", "    "),
    "salib inline comments": SALIB.replace("\n", "  # in metres, 2 ways\n"),
    "salib header comment": f"# name lower upper group dist\n{SALIB}",
}


@pytest.fixture
def read(tmp_path):
    def from_content(content, name="inputs.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xs.read_inputs(path)

    return from_content


def assert_same_design(found, expected):
    xr.testing.assert_allclose(*(xs.sample(each, 8, rng=0) for each in (found, expected)))


@pytest.mark.parametrize("saved", ANY_TEXT)
@pytest.mark.parametrize(
    ("text", "name"),
    [(TABLE, "a.csv"), (SALIB, "a.txt"), (TOML, "a.toml")],
    ids=["csv", "salib", "toml"],
)
def test_encodings_and_line_ends(read, text, name, saved):
    assert_same_design(read(ANY_TEXT[saved](text), name), EXPECTED)


@pytest.mark.parametrize("variant", VARIANTS)
def test_spreadsheet_variants(read, variant):
    assert_same_design(read(VARIANTS[variant]), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "param,min,max,unit\ndepth,100,500,mm\nmelt,1,6,mm\n",
        "Parameter name,Min,Default,Max,Units,Remarks\ndepth,100,250,500,mm,see #4\nmelt,1,2,6,mm,",
        "name,value,Minimum,Maximum,units\ndepth,250,100,500,mm\nmelt,2,1,6,mm\n",
        "No  Parameter name  Lower bound  Upper bound  Unit\n1 depth 100 500 mm\n2 melt 1 6 mm\n",
        "# name min default max units\ndepth 100 250 500 mm\nmelt 1 2 6 mm\n",
        ",MaxValue,MinValue,units\ndepth,500,100,mm\nmelt,6,1,mm\n",
        "| name | lb | ub | unit |\n|:--|--:|--:|---|\n| depth | 100 | 500 | mm |\n|melt|1|6|mm|",
        "name low high units notes\ndepth 100 500 mm to the bedrock\nmelt 1 6 mm\n",
    ],
)
def test_the_usual_headings(read, text):
    found = {name: (i.distribution, i.group, i.attrs) for name, i in read(text).items()}
    assert found == {
        "depth": ((100, 500), None, {"units": "mm"}),
        "melt": ((1, 6), None, {"units": "mm"}),
    }


def test_the_sheet_of_inputs_in_a_workbook(workbook):
    rows = [[None, "Inputs"], [], [None, "Name", "Min", "Max"], [None, "leach", 1e-7, "2.5"]]
    path = workbook(notes=[["Made in May"]], inputs=rows)
    assert xs.read_inputs(path)["leach"].distribution == (1e-7, 2.5)
    with pytest.warns(UserWarning, match="Only the sheet 'new'"):
        xs.read_inputs(workbook(new=rows, old=rows))


def test_a_name_may_hold_a_hash(read):
    assert list(read("k#1 0 1\nb 0 1\n")) == ["k#1", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;low;high\ndepth;1.000;2.000\n", "thousands"),
        ("name,low,high\nшлюз,1,2\n".encode("cp1251"), "encoding"),
        ("name,low,high\n강수량,1,2\n".encode("cp949"), "encoding"),
        ("a,0,1\nb,1,2\nTotal,1,3\n", "ends in a row 'Total'"),
        ("depth 100 250 500\n", "500 is read as the name of a group"),
        ("theta zero pi g\nb 0 1\n", "line 1 is taken for a title"),
    ],
)
def test_a_doubt_gets_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def test_the_factors_are_described_as_they_were_understood(read):
    text = "name,low,high,value,group,unit\na,0,1,,g,mm\nc,,,9.81,,\nb,2,3,,,\nd,4,5,,g,\n"
    assert describe_factors(xs.sample(read(text), 2, rng=0)).splitlines() == [
        "2 factors, from 4 inputs:",
        "  a  uniform(low=0, high=1) [mm], in the group g",
        "  d  uniform(low=4, high=5), in the group g",
        "  b  uniform(low=2, high=3)",
        "  c  fixed at 9.81",
    ]


def test_groups_that_differ_only_in_case_get_a_warning(read):
    with pytest.warns(UserWarning, match="'site', 'Site'"):
        read("a 0 1 site\nb 0 1 Site\n")


def test_every_kind_of_input_in_toml(read):
    text = """
    soil = { options = ["clay", "sand"], p = [0.25, 0.75] }
    rain = { distribution = "gamma", shape = 2, scale = 3, coords = { day = 4 }, units = "mm" }
    noise = { distribution = "seed" }
    layers = { distribution = "integer", low = 1, high = 3 }
    storms = { distribution = "poisson", mu = 4 }
    peak = { distribution = "triangular", low = 1, mode = 2, high = 5 }
    gravity = 9.81
    """
    expected = {
        "soil": xs.Choice(["clay", "sand"], [0.25, 0.75]),
        "rain": xs.Input(stats.gamma(2, scale=3), coords={"day": range(4)}),
        "noise": xs.Seed(),
        "layers": stats.randint(1, 4),
        "storms": stats.poisson(4),
        "peak": stats.triang(0.25, 1, 4),
        "gravity": 9.81,
    }
    assert_same_design(read(text, "a.toml"), expected)


def test_a_parameter_file_means_what_it_does_to_salib(read, tmp_path):
    inputs = read("a 1 3 g unif\nb 0.5 2 NA lognorm\nc 2 0.5 g norm\n")
    assert_same_design(inputs, read_param_file(tmp_path / "inputs.txt"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "bounds"),
    [
        ("unif", [1, 3]),
        ("logunif", [0.1, 10]),
        ("norm", [2, 0.5]),
        ("lognorm", [1, 0.3]),
        ("triang", [1, 5, 0.25]),
        ("triang", [5, 0.25]),
        ("truncnorm", [0, 3, 1, 2]),
        ("weibull", [2, 3]),
        ("weibull", [2, 3, 1]),
    ],
)
def test_salibs_distributions(name, bounds):
    problem = {"num_vars": 1, "names": ["x"], "bounds": [bounds], "dists": [name]}
    design = xs.sample(problem, 16, rng=0).sel(run="A")
    np.testing.assert_allclose(
        design.x, scale_samples(design.unit_cube.values.copy(), problem)[:, 0]
    )


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (
            'a = { distribution = "normal", mean = 0, sigma = 1 }',
            "a.toml",
            "'a'.*Unknown key.*'sigma'",
        ),
        ('a = { distribution = "nromal", mean = 0, sd = 1 }', "a.toml", "Did you mean 'normal'"),
        ('a = { distribution = "normal", mean = 0 }', "a.toml", "needs 'sd'"),
        ("a = [1, 0]", "a.toml", "'a'.*reversed"),
        ("a = [0, 1", "a.toml", "not valid TOML"),
        ("[a.b]\nlow = 0\nhigh = 1", "a.toml", "needs quotes"),
        ("name,low,hihg\na,0,1", "a.csv", "Did you mean 'high'"),
        ("name,low,high\na,0,1\na,0,2", "a.csv", "'a' twice"),
        ("name,low,high\na,0,5,1,5", "a.csv", "line 2.*decimal points"),
        ("name,low,high\na,0,1 m", "a.csv", "line 2.*not a number"),
        ('name,low,high\na,0,"1,000"', "a.csv", "decimals or thousands"),
        ("variable,mean,sd\na,0,2\n", "a.csv", "no distribution"),
        ("name,min,max,log\na,1,2,yes\n", "a.csv", "Unknown column 'log'.*'remarks'"),
        ("a,0,1\nname,low,high\nb,0,1\n", "a.csv", "line 1 looks like an input"),
        ("who,from,to\na,0,1\n", "a.csv", "line 1"),
        ("x1 -pi pi\nb 0 1\n", "a.txt", "line 1"),
        ("cn2 20%\nb 0 1\n", "a.txt", "line 1"),
        ("a: [0, 1]\n", "a.yaml", "TOML.*table.*SALib"),
        ("a 0 1\nb 0\n", "a.txt", "line 2"),
        ("a,#DIV/0!,1\nb,0,1\n", "a.csv", "line 1"),
        ("é 0 1\n".encode() + "è 0 1\n".encode("cp1252"), "a.txt", "neither UTF-8 nor"),
        ("", "a.csv", "no inputs"),
        (b"PK\3\4\0\0", "a.xlsx", "not text"),
        (b"a 0 1\n" * 10**6, "a.txt", "limit"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals_name_the_cause(read, content, name, message):
    with pytest.raises(ValueError, match=message):
        read(content, name)


def test_a_row_of_units_under_the_header_is_no_input(saved):
    assert list(xs.read_inputs(saved("name,low,high\n,[mm],[mm]\ndepth,1,2\n"))) == ["depth"]
