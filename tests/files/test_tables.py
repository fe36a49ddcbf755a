import gzip
import lzma
import warnings

import numpy as np
import pytest

import hjax
from hjax.files import delimited, limits, progress
from tests import cases, reference

HEADER = "state,action,next_state,probability,reward\n"
CLEAN = HEADER + "café,go,NA,0.25,1.5\ncafé,go,7,0.75,-2\nNA,wait,007,1,1250\n007,go,café,1,0\n"
P = np.zeros((4, 2, 4))
P[0, 0, [1, 3]], P[1, 1, 2], P[2, 0, 0], P[3, 0, 3] = [0.25, 0.75], 1, 1, 1
R = np.array([[0.25 * 1.5 - 0.75 * 2, -np.inf], [-np.inf, 1250], [0, -np.inf], [0, -np.inf]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ENDING = HEADER[:-1] + ",done\na,x,b,1,1,True\nb,x,a,1,5,False\n"
LINES = CLEAN.splitlines()
FORMS = {
    "clean": CLEAN,
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "thousands": CLEAN.replace("1250", '"1,250"'),
    "european thousands": EUROPEAN.replace("1250", "1.250"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "header": CLEAN.replace(HEADER, "State, ACTION ,Next State,Probability,Reward ($)\n"),
    "spaces": CLEAN.replace(",", " , "),
    "order": "\n".join(",".join(line.split(",")[::-1]) for line in LINES),
    "extra columns": "\n".join(f'x{i},{line},"a, b"' for i, line in enumerate(LINES)),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "title": 'A "model"; v2\n\n' + CLEAN,
    "joined": CLEAN.replace("NA,wait", "\ufeff" + HEADER + "NA,wait"),
    "fractions": CLEAN.replace("0.25", "25%").replace("0.75", "3/4").replace("-2", "−2"),
    "decomposed": CLEAN.replace("go,café", "go,cafe\u0301"),
    "repeated successor": CLEAN.replace("007,go,café,1,0", "007,go,café,1/3,2\n007,go,café,2/3,-1"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "space-separated": CLEAN.replace(",", " "),
    "aligned": "# " + CLEAN.replace(",", " \t  ").replace("\n", " \n  "),
    "quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "spaces and quotes": CLEAN.replace(",go,", ', "go",'),
    "cells of two lines": "\n".join(f'{line},"a{"." * 50}\n{line}"' for line in LINES),
    "markdown": "".join(f"|{x}|\n" for x in [LINES[0], "---," * 4 + "---", *LINES[1:]]).replace(
        ",", "|"
    ),
    **{
        names: CLEAN.replace(HEADER, names + "\n")
        for names in (
            "from,action,to,prob,rewards",
            "from_state,Decision,to_state,Transition Probability,Payoff",
            "Current State,Action,New State,Chance,Immediate Reward",
            "s,a,sp,p,r",
            "s,a,s',P(s'|s;a),R(s;a)",
            "State (from),Action,State (to),probability (%),reward",
        )
    },
    "a rival name": "\n".join(f"{x},{'x' if i else 'from'}" for i, x in enumerate(LINES)),
    "units": CLEAN.replace(HEADER, HEADER + ",,,[-],EUR\n"),
    "a legend": "s,a,sp,r\n" + CLEAN,
    "percent": CLEAN.replace("ty,", "ty (%),").replace(",0.", ",").replace(",1,", ",100%,"),
    "terminal row": CLEAN.replace("NA,wait", "7,,,,\nNA,wait"),
    "short terminal row": CLEAN + "7\n",
    "notes": CLEAN + "\nTotal,,,3,1249.5\n,,,4,\nSource: Annual report, 2020, p. 3\nDraft",
    "comments": CLEAN.replace("NA,wait", "# One, two\n#café,stay,7,1,9\n # x,go,7,1,9\nNA,wait"),
    "accounts": CLEAN.replace("-2", "$(2.00)")
    .replace("1250", '"$1,250.00"')
    .replace(",0\n", ", $-   \n"),
    "other accounts": EUROPEAN.replace("-2", "(2,00 zł)")
    .replace("1250", "1 250 zł")
    .replace(";0\n", ";- zł\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it(load, form):
    mdp = load(FORMS[form])
    assert (mdp.state_labels, mdp.action_labels) == (("café", "NA", "007", "7"), ("go", "wait"))
    cases.assert_same_model(mdp, reference.Model(P, R, 0.9))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no transitions"),
        ("a,b\n1,2", "no header"),
        (CLEAN.replace("probability", "odds"), "line 1: the header lacks probability"),
        (CLEAN.replace("reward", "reward,State"), "two columns named state"),
        (CLEAN.replace("reward", "cost"), "minimize"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 6 cells"),
        (CLEAN.replace(",1250", ""), "line 4 has 4 cells"),
        (CLEAN.replace("wait", '"wait'), "line 4 .* quote is not closed"),
        (CLEAN.replace("wait", ""), "line 4: the action is empty"),
        (CLEAN.replace("1250", ""), "line 4: the reward is empty"),
        (CLEAN.replace("1250", "nan"), "line 4: the reward 'nan' is not a number"),
        (CLEAN.replace("1250", "1/0"), "line 4: the reward '1/0' is not a number"),
        (CLEAN.replace("1250", "-1e999"), "line 4: .* too large"),
        (CLEAN.replace("1250", "-inf"), "line 4: state 'NA' has no allowed action"),
        (CLEAN.replace("0.75", "75"), "line 3: the probability must be from 0 to 1"),
        (CLEAN.replace("0.75", "0.7"), r"'café', action 'go' \(from line 2\).* sums to 0.95"),
        (HEADER + 'a,b,a,1,"1,250"', "line 2: the reward '1,250' is ambiguous"),
        (CLEAN.encode() + "é,go,7,1,0".encode("cp1252"), "line 6 is not utf-8"),
        (bytes(range(256)), "not a text file"),
        (CLEAN.replace("state,action", "here,action"), "lacks state.*--columns"),
        (CLEAN.replace("state,action", "s,from,action"), "two columns named state.*'s', 'from'"),
        (CLEAN.replace("0.75", "0.7"), "--normalize"),
        (CLEAN.replace("0.25", "0.2500").replace("0.75", "0.7490"), "sums to 0.999"),
        (CLEAN.replace("0.25", "1/4").replace("0.75", "749/1000"), "sums to 0.999"),
        (CLEAN.replace("0.25", "0.001").replace("0.75", "1"), "sums to 1.001"),
        (HEADER + "a,x,a,0.5,1\na,x,b,0.49,1", "sums to 0.99"),
        (HEADER + "a,x,a,0.330,1\n" * 3, "sums to 0.99"),
        (HEADER + "a,x,a,0.3,1\n" * 3, "sums to 0.9"),
        (HEADER + "a,x,a,0.999,1", "sums to 0.999"),
        (CLEAN + "NA,,,,", "line 6: .* 'NA' terminal, but it has an action in line 4"),
        (CLEAN + "7,,,,5", "line 6: the action is empty"),
        (CLEAN + "new,go", "line 6 has 2 cells"),
        (CLEAN + "new,go,,1,5", "line 6"),
        (CLEAN + ",,NA,1,5", "line 6: the state is empty"),
        (CLEAN + ",sell,sold,1,5", "line 6: the state is empty"),
        (CLEAN + "x,y,z,1,ten", "line 6: the reward 'ten'"),
        (CLEAN.replace("NA,wait", "Part two\nNA,wait"), "line 4 has 1 cell"),
        (CLEAN.replace("NA,wait", '"NA,wait'), "line 4 .* quote is not closed"),
        (CLEAN.replace("NA,wait", "\n\nNA,"), "line 6: the action is empty"),
        (CLEAN.replace("1250", "-"), "'-' is not a number"),
        (CLEAN.replace("1250", "5 MIO"), "'5 MIO' is not a number"),
        (CLEAN.replace("1250", "1$2"), "is not a number"),
        (CLEAN.replace("1250", "R2"), "is not a number"),
        (EUROPEAN.replace("1250", "1.250").replace("1,5", "1.5"), "line 4: .*'1.250' is ambiguous"),
        (ENDING.replace("False", "Flase"), "line 3: the column 'done' must be true or false"),
        ('[{"state": "a", "action": "x"}]', "seems to be JSON"),
        ('{"state": 1, "action": 1, "next_state": 1, "reward": 1}', "seems to be JSON"),
        ("<?xml version='1.0'?>", "XML"),
        ("states: [a, b]\nactions: [x]", "YAML"),
        (b"\x93NUMPY\x01\x00", r"\.npy"),
        (b"\x80\x04\x95", "pickle"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"%PDF-1.7", "PDF"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged"),
        (b"PAR1\x15" + bytes(20), "Parquet file is damaged"),
    ],
    ids=lambda x: repr(x)[-30:],
)
def test_a_fault_is_named_with_its_line(load, content, message):
    with pytest.raises(ValueError, match=f"model.csv: .*{message}"):
        load(content)


def test_options_settle_what_is_ambiguous(load):
    content = (HEADER + 'ж,b,ж,1,"1,250"').encode("cp1251")
    for decimal, reward in (".", 1250), (",", 1.25):
        mdp = load(content, decimal=decimal, encoding="cp1251")
        assert (mdp.state_labels, hjax.bellman(mdp, [0])[0]) == (("ж",), reward)


def test_costs_are_minimized(load):
    mdp = load("state,action,next_state,probability,cost\na,x,b,1,5\na,y,b,1,3", minimize=True)
    table = hjax.policy_table(mdp, hjax.solve(mdp))
    assert table.action[0] == "y" and table.action.isna()[1]
    np.testing.assert_allclose(table.value, [3, 0], atol=1e-7)


def test_a_mistyped_destination_is_pointed_out(load, caplog):
    load(HEADER + "home,go,Home,1,0")
    assert "Is 'home' meant?" in caplog.text


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        hjax.load(file.name, discount=0.9)


def values(mdp):
    return dict(zip(mdp.state_labels, hjax.solve(mdp).values.tolist(), strict=True))


def test_the_limit_applies_after_unpacking(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 1000)
    with pytest.raises(ValueError, match="above the limit"):
        load(gzip.compress((CLEAN + "\n" * 1000).encode()))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("0,0,1.0,1,1\n1,0,0.0,1,1", {"0": 10, "1": 10}),
        ("0.0,0,1,1,1\n1.0,0,0,1,1", {"0": 10, "1": 10}),
        ("0,0.0,1.0,1.0,1.0\n1,,,,", {"0": 1, "1": 0}),
        ("0.0,0,1.0,1,1\n1.0,0,0.0,1,1", {"0.0": 10, "1.0": 10}),
        ("1.1,x,1.10,1,1", {"1.1": 1, "1.10": 0}),
        ("v,x,1,1,0\n1,x,1.0,1,1\n1.0,x,1.0,1,0", {"v": 0.9, "1": 1, "1.0": 0}),
        ("#0,x,#1,1,1\n#1,x,#1,1,1\n##1,y,#1,1,5", {"#0": 10, "#1": 10}),
        ("#a,x,#b,1,1\n#b,x,end,1,1", {"#a": 1.9, "#b": 1, "end": 0}),
        ("a,x,a,1,1\na,y,a,0.5,-inf", {"a": 10}),
    ],
)
def test_labels_keep_their_meaning(load, rows, expected):
    assert values(load(HEADER + rows)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["done", "Terminated", "terminal"])
@pytest.mark.parametrize("flags", [("True", "False"), ("1", "0"), ("yes", "")])
def test_a_column_ends_the_episode(load, name, flags):
    content = ENDING.replace("done", name).replace("True", flags[0]).replace("False", flags[1])
    assert values(load(content)) == pytest.approx({"a": 1, "b": 5.9})
    assert values(load(content.replace("x,b", "x,"))) == pytest.approx({"a": 1, "b": 5.9})
    assert values(load(content, columns={"done": None}))["a"] == pytest.approx(5.5 / 0.19)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (HEADER + "worn,x,Worn,1,0\nWorn,x,worn,1,0", "line 3: 'Worn' is another state. Is 'worn'"),
        (HEADER + "a,run,a,1,0\na,Run,a,1,0", "line 3: 'Run' is another action"),
        (HEADER[:-1] + ",cost\na,x,a,1,1,2", "line 1: the column 'reward' is used, and 'cost'"),
        (HEADER[:-1] + ",terminal\na,x,a,1,1,B", "line 2: the column 'terminal' holds 'B'"),
        (HEADER + "a,x,a,1,0\n#a,y,a,1,5", "line 3: left out as a comment"),
        (HEADER + "a,x,a,1,0\n#1,y,a,1,5", 'line 3: the "#" is read as part'),
        (HEADER + "a,x,a,1,0\n\nTotal,,,1,0", "line 4: left out as a note"),
        (HEADER + "a,x,#N/A,1,0", "line 2: the next_state looks like a spreadsheet's error"),
        (HEADER + "a,x,a,1,$1\na,y,a,1,€1", "line 3: amounts in €"),
    ],
)
def test_a_notice_names_the_line(load, caplog, content, notice):
    load(content)
    (record,) = caplog.records
    assert notice in record.message


def test_a_clean_table_gets_no_notice(load, caplog, capsys):
    load(CLEAN)
    assert not caplog.records and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "third"),
    [
        ("p", "0.333"),
        ("p", "33.33%"),
        ("p (%)", "33.3"),
        ("p", "0.3333"),
        ("p", "0.33"),
        ("p", "33%"),
    ],
)
def test_rounded_probabilities_are_normalised_with_one_notice(load, caplog, name, third):
    rows = [f"{state},x,end{i},{third},{i}" for state in "ab" for i in (1, 2, 6)]
    mdp = load("\n".join([f"s,a,sp,{name},r", *rows]))
    assert values(mdp)["b"] == pytest.approx(3, abs=1e-7)
    assert len(caplog.records) == 1 and "line 2" in caplog.text


def test_counts_own_names_and_no_probability(load):
    counts = "Here,Do,There,Seen,Gain\na,x,b,30,4\na,x,c,10,8"
    names = {"state": "Here", "action": "do", "next_state": "There", "reward": "Gain"}
    for normalize in False, True:
        with pytest.raises(ValueError, match=r"lacks probability.*--columns"):
            load(counts, columns=names, normalize=normalize)
    assert values(load(counts.replace("a,x,c", "a,y,c"), columns=names))["a"] == pytest.approx(8)
    with pytest.raises(ValueError, match="lacks 'Times'"):
        load(counts, columns=names | {"probability": "Times"})
    names["probability"] = "Seen"
    with pytest.raises(ValueError, match=r"line 2: .*--normalize"):
        load(counts, columns=names)
    assert values(load(counts, columns=names, normalize=True))["a"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("$(1,250.00)", -1250),
        ("($1,250.00)", -1250),
        ("-£1,250.5", -1250.5),
        ("₹1,25,000.00", 125000),
        ("Rs. 12", 12),
        ("Fr.50", 50),
        ("4.50-", -4.5),
        ("￥１２．５", 12.5),
        ("R$ 1.250,50", 1250.5),
        ("CHF 1'250.00", 1250),
        ("USD-3", -3),
        ("12,5 kr.", 12.5),
        ("$.50", 0.5),
        ("₩-", 0),
        ("- €", 0),
    ],
)
def test_money(load, text, amount):
    assert hjax.bellman(load(f'{HEADER}a,x,a,1,"{text}"'), [0])[0] == amount


def test_integer_labels_that_are_not_their_indices(load):
    content = HEADER + "".join(f"{s},1,{s + 1},1,1\n{s},0,{s},1,0\n" for s in range(10, 0, -1))
    content += "0,,,,\n"
    with pytest.warns(UserWarning, match="index 0 is the state '10'") as caught:
        assert load(content).action_labels == ("1", "0")
    assert caught[0].filename == load.__code__.co_filename
    with warnings.catch_warnings(action="error"):
        mdp = load(content, order="sorted")
    assert (mdp.state_labels, mdp.action_labels) == (tuple(map(str, range(12))), ("0", "1"))
    assert mdp.labels.terminal == (0, 11)
    expected = [0, *(10 * (1 - 0.9 ** (11 - s)) for s in range(1, 12))]
    cases.assert_certified(hjax.solve(mdp), np.array(expected))


def test_a_message_quotes_little(load):
    long = "x" * 10**4
    for content in f"{HEADER}{long},{long},a,0.5,1", f"{HEADER}a,b,a,1,{long}", f"s,a,r,{long}":
        with pytest.raises(ValueError, match="xxx") as refusal:
            load(content)
        assert len(str(refusal.value)) < 600


def test_a_long_read_shows_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    (tmp_path / "long.csv").write_text(HEADER + f"a,{'x' * 100},a,0.00005,1\n" * 20_000)
    assert values(hjax.load(tmp_path / "long.csv", discount=0.9)) == pytest.approx({"a": 10})
    assert "Reading" in capsys.readouterr().err


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ","), (" ", ".")])
def test_random_tables_in_many_blocks(load, monkeypatch, delimiter, mark):
    """Numbers of every plain form, among them 1.250, which only the others decide."""
    monkeypatch.setattr(delimited, "BLOCK", max(delimited.BLOCK, 500))
    random, forms = np.random.default_rng(0), ["{:.3f}", "{:.1e}", "{:+.2f}", "{:.0f}", "{:.17g}"]
    rewards = [random.choice(forms).format(x) for x in random.normal(0, 50, 200)]
    rows = [f"s{i // 2}|a{i % 2}|s{random.integers(100)}|1|{x}" for i, x in enumerate(rewards)]
    content = "\n".join(["s|a|sp|p|r", *rows]).replace(".", mark).replace("|", delimiter)
    found = hjax.action_values(load(content), np.zeros(100))
    np.testing.assert_array_equal(found.ravel(), list(map(float, rewards)))
