"""No part of a table goes unused in silence, and advice that is followed gives the right answer."""

import re

import pytest

from tests.files.test_tables import HEADER, values

H = HEADER.strip()
# a earns 1 and b earns 3. From a, either is next; b stays.
CHAIN = {"a": (1 + 0.45 * 30) / 0.55, "b": 30}


def table(text):
    return text.replace(" / ", "\n")


def refusal(load, text, **options):
    with pytest.raises(ValueError) as caught:
        load(table(text), **options)
    return str(caught.value)


def assert_worth(mdp, expected):
    assert values(mdp) == pytest.approx(expected, abs=1e-6)


SHOP = "state,action,next_state,probability,{} / a,work,a,1,10,1 / a,idle,a,1,0,0"


@pytest.mark.parametrize("minimize", [False, True])
def test_revenue_less_cost(load, caplog, minimize):
    assert_worth(load(table(SHOP.format("Revenue ($),cost")), minimize=minimize), {"a": 90})
    assert "'Revenue ($)' minus 'cost'" in caplog.text


def test_advice_on_costs_loses_no_earnings(load):
    for names in "ticket sales,cost", "revenue,holding cost", "fuel cost,cost":
        message = refusal(load, SHOP.format(names))
        assert "Add a column named reward" in message and "--" not in message
    assert re.search("'Umsatz'.*--columns=revenue=NAME", refusal(load, SHOP.format("Umsatz,cost")))
    assert_worth(load(table(SHOP.format("Umsatz,cost")), columns={"revenue": "Umsatz"}), {"a": 90})
    assert "unclear" in refusal(load, SHOP.format("revenue,cost").replace("10,1", "10,-1"))
    assert "no costs" in refusal(load, SHOP.format("revenue,id"), minimize=True)


@pytest.mark.parametrize(
    ("name", "cell", "words"),
    [
        ("duration", "5", "equally long"),
        ("Repair time (days)", "five", "equally long"),
        ("discount", "0.5", "one discount"),
        ("age", "60", "every time"),
        ("holdingCost", "2", "combine them"),
        ("truncated", "True", "ends no episode"),
        ("Dauer", "3 Tage", "no part"),
        ("allowed", "no", "no part"),
        ("count", "7", "no part"),
        ("", "7", "no part"),
    ],
)
def test_a_column_that_could_matter_is_named(load, caplog, name, cell, words):
    assert_worth(load(f"{H},{name}\na,x,a,1,1,{cell}"), {"a": 10})
    (record,) = caplog.records
    assert f"{name or 'column 6'!r} is ignored" in record.message and words in record.message


@pytest.mark.parametrize(
    "text",
    [
        f"id,{H},Notes,owner, / 1,a,x,a,1,1,2 weeks,the mill,",
        f",{H},cost description / 0,a,x,a,1,1,5 bolts",
        "state,action,,next_state,probability,,reward,notes / a,x,,a,1,,1,new",
        f"{H},done / a,x,a,1,1,no",
    ],
)
def test_a_harmless_column_gets_no_notice(load, caplog, text):
    assert_worth(load(table(text)), {"a": 10})
    assert not caplog.records


REPEATS = {
    "'age'": "s,a,sp,p,r,days,age / a,x,a,.9,1,1,60 / a,x,b,.1,1,2,60 / a,x,a,1,1,3,70",
    "'year'": f"{H},year / a,x,a,1,3,2020 / a,x,a,1,5,2021 / b,x,a,1,5,2022",
    "'id'": f"{H},id / a,x,a,.5,1,1 / a,x,b,.5,1,1 / a,x,a,1,1,2",
    "'region'": f"{H},region / a,x,a,30,1,N / a,x,b,10,1,N / a,x,a,5,1,S / a,x,b,35,1,S",
    "'scenario'": "s,a,sp,r,scenario / a,x,a,1,low / a,x,b,5,high / b,x,b,0,low / b,x,b,0,high",
    "'sex', 'plan'": "s,a,sp,r,sex,plan / a,x,a,1,f,A / a,x,a,2,f,B / a,x,a,3,m,A / a,x,a,4,m,B",
}


@pytest.mark.parametrize("keys", REPEATS)
def test_the_column_that_explains_repeats_is_named(load, caplog, keys):
    message = refusal(load, REPEATS[keys])
    assert f"one value of {keys}," in message and "normalize" not in message
    load(table(REPEATS[keys]), normalize=True)
    assert f"each value of {keys}, and normalising averages" in caplog.text


def test_a_slip_is_not_blamed_on_a_column(load):
    message = refusal(load, f"{H},days / a,x,a,0.9,1,1 / a,x,b,0.9,1,2")
    assert "sums to 1.8" in message and "days" not in message


@pytest.mark.parametrize(
    "text",
    [
        "state,action,next_state,probability,,item,reward / a,x,a,1,,y,5 / a,y,a,1,,x,1",
        "action,reward,,state,action,next_state / y,5,,a,x,a / x,1,,a,y,a",
    ],
)
def test_a_lookup_table_is_not_joined_on(load, text):
    message = refusal(load, text)
    assert "lacks reward" in message and "another table" in message and "--" not in message


def test_a_lookup_table_under_another_name(load, caplog):
    text = "state,action,next_state,probability,,item,worth / a,x,a,1,,run,5"
    assert "--" not in refusal(load, text)
    load(table(text), columns={"reward": "worth"})
    assert "'worth' stands beyond an empty column" in caplog.text


def test_a_table_beside_a_whole_one_is_left_out(load, caplog):
    text = "s,a,sp,r,,state,probability,done / a,x,a,1,,b,0.5,1 / ,,,,,c,0.5,1"
    assert_worth(load(table(text)), {"a": 10})
    assert "'probability' is ignored" in caplog.text and "'done' is ignored" in caplog.text


def test_a_checklist_ends_no_episode(load, caplog):
    text = f"{H},Done\na,x,a,1,5,yes"
    assert_worth(load(text), {"a": 50})
    assert "checklist" in caplog.text
    assert_worth(load(text, columns={"done": "Done"}), {"a": 5})
    for doubtful in text.replace("yes", "TRUE"), text + "\na,y,a,1,0,":
        caplog.clear()
        assert_worth(load(doubtful), {"a": 5})
        assert "--columns=done= " in caplog.text
        caplog.clear()
        assert_worth(load(doubtful, columns={"done": ""}), {"a": 50})
        assert not caplog.records


@pytest.mark.parametrize(
    ("state", "twin"),
    [
        ("100000", "1e+05"),
        ("1e+05", "100000"),
        ("0.3", "0.30000000000000004"),
        ("0", "5.551115123125783e-17"),
        ("1 000", "1000"),
        ("2024-01-01", "45292"),
        ("45292", "2024-01-01 00:00:00"),
        ("1/2/2024", "45293"),
        ("2024-01-02", "02.01.2024"),
        ("(0, 1)", "(0.0, 1.0)"),
        ("good", "godo"),
        ("bad", "bda"),
        ("worn", "ｗｏｒｎ."),
        ("broken", "brokn"),
        ("in stock", "in_stock"),
        ("café", "cafe"),
    ],
)
def test_a_second_spelling_is_named(load, caplog, state, twin):
    text = f'{HEADER}"{state}",x,"{twin}",1,1\n'
    load(text, order="sorted")
    (record,) = caplog.records
    assert f"line 2: {twin!r} has no rows, so it is terminal. Is {state!r} meant?" == record.message


@pytest.mark.parametrize(
    "rows",
    [
        "old,x,sold,1,1",
        "cold,x,sold,1,1 / win,x,won,1,1",
        "stage1,x,stage2,1,1 / stage10,x,stage11,1,1",
        "room A,x,room B,1,1",
        "HHHH,x,HHHT,1,1 / HHTH,x,HHHH,1,1",
        "0.1,x,0.2,1,1 / 1e-9,x,2e-9,1,1",
        "1234567890123456789,x,1234567890123456788,1,1",
        "plant,x,plane,1,1 / plane,,,,",
    ],
)
def test_states_that_are_only_similar_get_no_notice(load, caplog, rows):
    load(HEADER + table(rows), order="sorted")
    assert not caplog.records


@pytest.mark.parametrize(
    "text",
    [
        f"{H} / a,x,a,.5,1 / ,,b,.5,1 / ,y,a,1,0 / b,x,b,1,3",
        f"{H} / a,y,a,1,0 / b,x,b,1,3 / a,x,a,.5,1 / ,,b,.5,1 / ,,Total,3,5",
        "action,state,next_state,p,r / x,a,a,.5,1 / ,,b,.5,1 / ,b,b,1,3",
        '"s" "a" "sp" "p" "r" / "1" "a" "x" "a" .5 1 / "2" "a" "x" "b" .5 1 / "3" "b" "x" "b" 1 3',
        '"s","a","sp","p","r" / "u","a","x","a",.5,1 / "v","a","x","b",.5,1 / "w","b","x","b",1,3',
        "s\ta\tsp\tp\tr / 1\ta\tx\ta\t.5\t1 / 4\ta\tx\tb\t.5\t1 / 5\tb\tx\tb\t1\t3",
        "action,state,next_state,p,r / x,a,a,.5,1 / ,,b,.5,1 / y,,a,1,0 / x,b,b,1,3",
        "state,action,ａ,b,reward / ,,[-],[-],EUR / a,x,0.5,0.5,1 / b,x,,1,3",
        "state,action,a,b,reward / a,x,0.5,0.5,1 / b,x,,1,3",
        "s;action;r;to A;to B;total;notes / a;x;1;0,5;50%;1;new / ;y;0;1;0;1; / b;x;3;0;1;1;",
        "state,action,,P(a),P(b),r / a,x,,1/2,1/2,1 / state,action,,P(a),P(b),r / b,x,,0,1,3",
    ],
)
def test_other_shapes_of_table(load, text):
    assert_worth(load(table(text)), CHAIN)


def test_a_comma_in_every_number_is_no_row_name(load):
    assert "line 2 has 6 cells" in refusal(load, f"{H} / 1,1,1,1,1,5 / 2,1,1,1,1,5")


def test_a_matrix_with_awkward_names(load, caplog):
    text = "state,action,s1,s2,done,duration,reward / s1,x,0,.5,.5,1,1 / s2,x,0,1,0,1,3"
    assert_worth(load(table(text)), {"s1": 14.5, "s2": 30, "done": 0})
    assert "'duration' is ignored" in caplog.text
    counts = "state,action,a,sold,reward / a,x,30,10,1"
    assert "--normalize" in refusal(load, counts)
    assert "'sold' is named after no state" in refusal(load, counts, normalize=True)
    assert_worth(load(table(counts + " / sold"), normalize=True), {"a": 1 / 0.325, "sold": 0})


def test_a_log_of_observed_transitions(load, caplog):
    log = "episode,s,a,sp,r / 1,a,x,a,0 / 1,a,x,b,1 / 1,b,x,b,3 / 2,a,x,a,2 / 2,a,x,b,1"
    assert "observed transition, count them with --normalize" in refusal(load, log)
    assert_worth(load(table(log), normalize=True), CHAIN)
    assert not caplog.records
    # A column of unknown numbers might be the counts.
    log = "s,a,sp,r,temp / a,x,a,0,20 / a,x,b,1,21 / b,x,b,3,19 / a,x,a,2,22 / a,x,b,1,23"
    assert "--columns=probability= --normalize" in refusal(load, log, normalize=True)
    assert_worth(load(table(log), normalize=True, columns={"probability": ""}), CHAIN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("state,action,next_state,probability / a,x,a,1", "not read from a second file"),
        ("a,x,b,1,5 / b,x,a,1,0", "Add a first row"),
        ("s0,a,s2,1,5 / s2,a,s0,1,0", "Add a first row"),
    ],
)
def test_the_true_cause_is_named(load, text, cause):
    message = refusal(load, text)
    assert cause in message and "--columns" not in message


def test_a_transition_that_is_named_as_the_header_is_pointed_out(load, caplog):
    columns = {"state": "a", "action": "x", "next_state": "b", "reward": "5"}
    load("a,x,b,5\nb,x,a,0", columns=columns)
    assert "line 1: read as the header" in caplog.text
