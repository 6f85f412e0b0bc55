"""The expected values are Octave's, or those of MATLAB's manual where the two differ."""

import numpy as np
import pytest

from opf.errors import CaseError
from opf.reading import limits
from opf.reading.matlab import evaluate

PRELUDE = "A = [1 2 3; 4 5 6]; r = [3 -1 2]; c = [2; 1]; s = 2;\n"

VALUES = {
    "x = [1 -2]": [[1, -2]],
    "x = [1 - 2]": [[-1]],
    "x = [1 -  2 +3]": [[-1, 3]],
    "x = [1-2 3; 4 5\n]": [[-1, 3], [4, 5]],
    "x = [s' -s']": [[2, -2]],
    "x = [r (1)]": [[3, -1, 2, 1]],
    "x = [1 ~0]": [[1, 1]],
    "x = [1 ~= 0]": [[1]],
    "x = [1,2,; 3,4,]": [[1, 2], [3, 4]],
    "x = [1 2;; 3 4]": [[1, 2], [3, 4]],
    "x = [1.e1 1.^2 1./2 1d2 .5 5.]": [[10, 1, 0.5, 100, 0.5, 5]],
    "x = [1 -Inf; NaN +inf\n]": [[1, -np.inf], [np.nan, np.inf]],
    "x = [1 2 ... it's more\n % aside\n -3]": [[1, 2, -3]],
    "x = [1 2 % not continued ...\n3 4]": [[1, 2], [3, 4]],
    "x = [1 2\n%{\n5 6\n%}\n3 4]": [[1, 2], [3, 4]],
    "x = 1;\n%{\n %{\n %}\nx = 2;\n%}": [[1]],
    "x = 1; %{\nx = 2;\n%}": [[2]],
    "x = -2^2": [[-4]],
    "x = 2^-1^2": [[0.25]],
    "x = 2^3^2": [[64]],
    "x = 12 / 2 * 3 - 1 - 1": [[16]],
    "x = 1 | 1 & 0": [[1]],
    "x = 1:3+1": [[1, 2, 3, 4]],
    "x = 5:-2:0": [[5, 3, 1]],
    "x = numel(0:0.1:0.3)": [[4]],
    "x = A * r'": [[7], [19]],
    "x = A .* c": [[2, 4, 6], [4, 5, 6]],
    "x = A(:)'": [[1, 4, 2, 5, 3, 6]],
    "x = A(end, end-1)": [[5]],
    "x = r(min(end, 7))": [[2]],
    "x = r(c)": [[-1, 3]],
    "x = A(A > 2)": [[4], [5], [3], [6]],
    "x = A(A(:, 1) == 4, [1 3])": [[4, 6]],
    "x = A; x(:, 2) = []": [[1, 3], [4, 6]],
    "x = A; x([1 2]) = []": [[2, 5, 3, 6]],
    "x = A; x(end+1, :) = r": [[1, 2, 3], [4, 5, 6], [3, -1, 2]],
    "x = c; x(4) = 7": [[2], [1], [0], [7]],
    "x = A; x(A > 2) = 0": [[1, 2, 0], [0, 0, 0]],
    "x = A; x(:, [1 2]) = x(:, [2 1])": [[2, 1, 3], [5, 4, 6]],
    "x = A; x(find(r > 9), 1) = 0": [[1, 2, 3], [4, 5, 6]],
    "x(:, 1) = r": [[3], [-1], [2]],
    "x = A; A(1) = 9": [[1, 2, 3], [4, 5, 6]],
    "m.a = r; n = m; n.a(1) = 0; x = m.a": [[3, -1, 2]],
    "k = false(1, 3); k(3) = 1; x = r(k)": [[2]],
    "x = [A; []; zeros(1, 3)]": [[1, 2, 3], [4, 5, 6], [0, 0, 0]],
    "x = round([0.5 1.5 2.5 -2.5])": [[1, 2, 3, -3]],
    "x = [round(-1.125, 2) round(1250, -2)]": [[-1.13, 1300]],
    "x = [cot(pi/4) sec(0) csc(pi/2) asinh(0) acosh(1) atanh(0)]": [[1, 1, 1, 0, 0, 0]],
    "x = [and(s, 0) or(s, 0) real(s)]": [[0, 1, 2]],
    "[~, x] = ismember([2; 7; 3], [3 2 2])": [[2], [0], [1]],
    "x = [mod(-5, 3) rem(-5, 3) mod(0.3, 0.1) mod(3, 0)]": [[1, -2, 0, 3]],
    "x = [sum(A) sum(r) sum([])]": [[5, 7, 9, 4, 0]],
    "x = max(A, [], 2)": [[3], [6]],
    "x = max(r, [NaN 0 0])": [[3, 0, 2]],
    "[~, x] = min(r)": [[2]],
    "[~, x] = size(A)": [[3]],
    "x = repmat(c, 1, 2)": [[2, 2], [1, 1]],
    "x = [sind(180) cosd(60) sin(acos(0.6))]": [[0, 0.5, 0.8]],
    "n = {'a'; 'b'}; n{end+1} = 'a'; x = strcmp(n, 'a')": [[1], [0], [1]],
    "x = ismember(r, [2 3])": [[1, 0, 1]],
    "x = length('it''s')": [[4]],
    "if r > 0, x = 1; elseif s, x = 2; else x = 3; end": [[2]],
    "if [] x = 1; else x = 2; end": [[2]],
    "x = 0 && undefined": [[0]],
    "x = 1; if s, return; end; x = 2": [[1]],
    "m.if.map = 4; x = m.if.map": [[4]],
    "[~, ~, REF, ~, ~, ~, PD] = idx_bus; x = [REF PD]": [[3, 3]],
    "[a b c d e f g h i j x y] = idx_gen; x = [x y]": [[22, 23]],
    "[a b c d e f g h i j k x] = idx_brch": [[14]],
    "k = idx_dcline; x = k.LOSS1": [[17]],
    "define_constants; x = [ANGMIN NCOST POLYNOMIAL]": [[12, 4, 2]],
}


@pytest.mark.parametrize("statements", VALUES)
def test_statements_give_what_matlab_gives(statements):
    found = evaluate(PRELUDE + statements)[0]["x"]
    np.testing.assert_allclose(
        found.astype(float), np.array(VALUES[statements], float), rtol=1e-14, strict=True
    )


REFUSALS = {
    "system('echo hello')": "system",
    "x = eval('1')": "eval",
    "!ls": "ls",
    "load other": "`load`",
    "for k = 1:3, s = k; end": "`for`",
    "while 1, end": "`while`",
    "f = @(x) x": "@",
    "function y = sqrt(x)": "one function",
    "x = 3i": "3i",
    "x = sqrt(-1)": "complex",
    "x = (-8)^(1/3)": "complex",
    "x = 1 / c": "./",
    "x = A * A": ".*",
    "x = A + [1 2]": "do not agree",
    "x = A(3, 1)": "subscript 3",
    "x = A(0)": "subscript 0",
    "x = A(1.5)": "subscript 1.5",
    "A(:, 1) = r": "2 x 1",
    "A(1, 2) = []": "whole rows",
    "A(1, PD) = 0": "define_constants",
    "A(1) = 'a'": "text",
    "x = [1,,2\n]": "','",
    "x = [1 2 \N{MINUS SIGN}3]": "u2212",
    "x = 'open": "not closed",
    "x = [1 2": "cut off",
    "x = 1]": "closes nothing",
    "if s": "no `end`",
    "%{\nx = 1": "never closed",
    "x = round(1, 2, 3)": "3 arguments",
    "Inf = 3": "Inf",
    "x = zeros(1e9)": "limit",
    "x = zeros(1e300, 0)": "limit",
    "x = 1:1e12": "limit",
    "A(1e6, 1e6) = 1": "limit",
    "x = (1:1e5)' + (1:1e5)": "limit",
    "k = ones(1e5, 1); x = A(k, k)": "limit",
    "x = ones(2000) * ones(2000)": "limit",
    "x = " + "[" * 10_000: "nesting",
    "x = " + "-" * 10_000 + "1": "nesting",
    "if 1, " * 10_000: "nesting",
    "s = {s}; " * 100: "levels",
}


@pytest.mark.parametrize("statements", REFUSALS, ids=lambda statements: statements[:30])
def test_all_else_is_refused_with_its_line(statements):
    with pytest.raises(CaseError, match=r"^line 2: ") as refusal:
        evaluate(PRELUDE + statements)
    assert REFUSALS[statements] in str(refusal.value).splitlines()[0]


@pytest.mark.parametrize("doubling", ["t = [t t];", "A = [A; A];", "m.a = m; m.b = m;", "n = {n, n};"])
def test_doubling_ends_at_the_limit_on_work(doubling, monkeypatch):
    monkeypatch.setattr(limits, "WORK", 10**6)
    with pytest.raises(CaseError, match="limit of 1,000,000 elements computed"):
        evaluate(PRELUDE + "t = 'a'; m.a = 1; n = {1};" + doubling * 30)


def test_changing_one_entry_does_not_cost_the_whole_matrix(monkeypatch):
    monkeypatch.setattr(limits, "WORK", 10**6)
    variables, _ = evaluate("m.x = zeros(500);" + "m.x(size(m.x, 1), 2) = m.x(end, 2) + 1;" * 200)
    assert variables["m"]["x"][499, 1] == 200


def test_a_long_sum_is_not_nesting():
    assert evaluate("x = " + "+".join(["1"] * 3000))[0]["x"] == 3000


def test_arithmetic_in_a_long_table_leaves_the_other_rows_on_the_quick_path(monkeypatch):
    monkeypatch.setattr(limits, "TOKENS", 1100)
    rows = [f"{k} 1 2 3 4;" for k in range(1000)]
    rows[100], rows[500] = "100 3-2 2 3 4", "500 1 4/2 3 5 - 1;"
    found = evaluate("x = [\n" + "\n".join(rows) + "\n];")[0]["x"]
    assert found.tolist() == [[k, 1, 2, 3, 4] for k in range(1000)]
    with pytest.raises(CaseError, match="limit of 1,100 tokens"):
        evaluate("x = [\n" + "\n".join(rows * 2) + "\n];")


def test_the_rows_that_differ_from_most_are_blamed():
    text = "m.x = [\n1 2\n% aside\n1 2 3\n\n1 2 3; 1 2 3\n1 2 3 4 % long\n];"
    with pytest.raises(
        CaseError, match=r"line 2: this row of m\.x has 2 columns where others have 3; line 7 has 4"
    ):
        evaluate(text)
