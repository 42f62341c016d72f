"""Takes a formula apart into factors in space and in time, which are cheaper to integrate."""

from __future__ import annotations

import ast

from samoa_fd.fields._formula import Formula

_ONE = ast.Constant(1)
_Factors = tuple[ast.expr, ast.expr]  # in x and y, and in t


def separated(formula: Formula) -> list[tuple[Formula, Formula]] | None:
    """The formula as a sum of products f(x, y) g(t), or None if its tree does not show that."""

    def factors(node: ast.expr, is_condition: bool = False) -> _Factors | None:
        variables = formula.variables_in(node)
        if "t" not in variables or variables == {"t"}:
            return (_ONE, node) if "t" in variables else (node, _ONE)
        match node:
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right) if not is_condition:
                if (a := factors(left)) and (b := factors(right)):
                    return ast.BinOp(a[0], operator, b[0]), ast.BinOp(a[1], operator, b[1])
            case ast.BinOp(left, ast.BitAnd(), right):
                return factors(ast.BoolOp(ast.And(), [left, right]))
            case ast.BoolOp(ast.And(), operands):
                parts = [each for operand in operands if (each := factors(operand, True))]
                if len(parts) == len(operands):
                    in_space, in_time = map(list, zip(*parts, strict=True))
                    return ast.BoolOp(ast.And(), in_space), ast.BoolOp(ast.And(), in_time)
            case ast.Call(ast.Name("where") as where, [condition, value, ast.Constant(0) as zero]):
                if (a := factors(condition, True)) and (b := factors(value)):
                    first, second = (ast.Call(where, [a[k], b[k], zero], []) for k in range(2))
                    return first, second
        return None

    def terms(node: ast.expr) -> list[_Factors | None]:
        match node:
            case ast.BinOp(left, ast.Add(), right) if not factors(node):
                return terms(left) + terms(right)
        return [factors(node)]

    found = terms(formula.tree)
    pairs = [(formula.part(each[0]), formula.part(each[1])) for each in found if each]
    return pairs if len(pairs) == len(found) else None


def parts_in_time(formula: Formula) -> list[Formula]:
    """The largest parts of the formula that depend on t alone."""

    def parts(node: ast.expr) -> list[ast.expr]:
        variables = formula.variables_in(node)
        if "t" not in variables or isinstance(node, ast.Name):
            return []
        if variables == {"t"}:
            return [node]
        return [part for operand in formula.operation(node)[1] for part in parts(operand)]

    return [formula.part(node) for node in parts(formula.tree)]
