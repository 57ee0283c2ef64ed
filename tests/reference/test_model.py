"""The product against the reference model. docs/guarantees.md describes the comparison."""

import ast
import sys
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.reference import events, model, run


def chooser(data):
    return lambda items: items[data.draw(st.integers(0, len(items) - 1))]


class Scenarios(RuleBasedStateMachine):
    simulation = None

    @initialize(data=st.data())
    def begin(self, data):
        self.simulation = run.Simulation(*events.draw_setting(chooser(data)))
        self.menu = events.draw_menu(chooser(data))
        for event in events.draw_opening(chooser(data)):
            self.simulation.step(*event)

    @rule(data=st.data())
    def happen(self, data):
        self.simulation.step(*events.draw_event(chooser(data), self.menu))

    def teardown(self):
        if self.simulation is None:
            return
        try:
            if sys.exception() is None:
                self.simulation.step("settle", ())
        finally:
            self.simulation.close()


TestScenarios = Scenarios.TestCase
TestScenarios.settings = settings(max_examples=60, stateful_step_count=20)


def test_the_model_imports_nothing_of_the_product_but_the_contract():
    tree = ast.parse(Path(model.__file__).read_text())
    imported = {
        f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".")
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    own = {name for name in imported if name.split(".")[0] not in sys.stdlib_module_names}
    assert own == {"mcgw.v1"}
