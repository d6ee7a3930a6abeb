"""A SymPy expression as equation text, so that it passes the same parser as any other."""

from typing import Any

from sympy.printing.str import StrPrinter


class _Printer(StrPrinter):
    def _print_Float(self, expression: Any) -> str:
        return repr(float(expression))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"  # a bare E or I would be read as the user's name

    def _print_ImaginaryUnit(self, _: Any) -> str:
        return "sqrt(-1)"

    def _print_Relational(self, relation: Any) -> str:
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _lower_case(self, call: Any) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Abs = _print_Min = _print_Max = _lower_case


def as_text(expression: Any) -> str:
    return _Printer().doprint(expression)
