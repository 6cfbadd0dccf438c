"""The controller that keeps a nonlinear plant in a tube about its nominal model.

The relation proves the tube for a nominal step that is off by a little, and the nominal game was
won against a little disturbance. The step that runs is off by half the lattice and its round-off.
The relation counts that, and ``_as_it_runs`` holds it against the game's disturbance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from controllers.files.c_source import CSource, constants, filled
from controllers.files.graphs import graph_code
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from relations import TubeRelation, Verdict
from relations.linear.round_off import blamed
from relations.tube.jacobian_set import JacobianSet
from relations.tube.tube_error import Setting, TubeError
from transys import Box
from transys.support.validation import Array, instance
from transys.support.values import listing

from .model_follower import RefinedFollower, restored_follower
from .refined_loop import RefinedLoop

_SETTING = "plant", "substeps", "region", "limits", "estimate", "rounding", "unit"
_JACOBIANS = "centre", "directions", "rest", "scale", "splits"


class TubeFeedback(RefinedFollower, serves=TubeRelation):
    """The nominal closed loop, the nonlinear observer and the interface, as one controller.

    The nominal state is rounded to a fine lattice at each step, as far as both the relation and
    the nominal game allow for. Otherwise two machines whose sines differ in the last place would
    part ways on an unstable plant. Inputs are clipped, which changes none while the tube holds.
    """

    relation: TubeRelation
    limits: Box

    def __init__(self, loop: RefinedLoop) -> None:
        relation = instance("relation", loop.relation, TubeRelation)
        super().__init__(loop, relation.plant, relation.plant.noise, relation.estimate)
        assert loop.model.abstraction is not None
        self.limits = relation.error.setting.limits
        self.lattice = np.minimum(
            relation.error.setting.rounding, loop.model.abstraction.disturbance
        )

    def next_nominal(self, x: Array, planned: Array) -> Array:
        moved, rounds = self.relation.model.dynamics(x, planned), self.lattice > 0
        moved[rounds] = np.floor(moved[rounds] / self.lattice[rounds] + 0.5) * self.lattice[rounds]
        return moved

    def _as_it_runs(self, verdict: Verdict) -> Verdict:
        """The relation counts all round-off. But the nominal step, with its own, must also be one
        that the nominal game allowed for."""
        assert self.model.abstraction is not None
        allowed = self.model.abstraction.disturbance
        needed = self.lattice / 2 + self.relation.error.setting.step_round_off
        if not verdict or (needed <= allowed).all():
            return verdict
        if not (needed <= allowed)[allowed > 0].all():
            detail = f"the nominal model may leave its cells through {blamed(needed.max())}"
            return Verdict.failure("round-off", detail, {"round-off": needed})
        unchecked = (
            f"round-off of up to {listing(needed)} takes the nominal model into no cell that its "
            "abstraction, which has less disturbance, leaves out"
        )
        return replace(verdict, assumptions=(*verdict.assumptions, unchecked))

    def sections(self) -> Sections:
        relation, setting = self.relation, self.relation.error.setting
        saved = {field: record(getattr(setting, field)) for field in _SETTING}
        saved["jacobians"] = {
            field: record(getattr(setting.jacobians, field)) for field in _JACOBIANS
        }
        saved |= {
            field: getattr(relation, field) for field in ("K", "L", "Q", "weights", "epsilon")
        }
        return {"tube": saved} | self.shared_sections()

    def c_source(self, name: str) -> CSource:
        relation, source = self.relation, self.plant.source
        code = "#include <math.h>\n\n" + constants(PLANT_C=self.plant.C, LATTICE=self.lattice)
        if source.duration is None:
            code += graph_code(source.graph, "moved")
        else:
            steps = {"duration": source.duration.hex(), "substeps": relation.model.substeps}
            code += graph_code(source.graph, "slope") + filled(
                __package__, "runge_kutta.c", name, **steps
            )
        code += filled("controllers.files", "plus_row.c", name)
        code += filled(__package__, "tube.c", name)
        return self.c_file(name, code)._replace(library="calls to math.h alone (link with -lm)")

    def __repr__(self) -> str:
        return f"<TubeFeedback for {self.nominal.formula!r}, through {self.relation!r}>"


@reads("controller", "tube", "run")
def read_tube_feedback(sections: Sections) -> TubeFeedback:
    """The controller in a file, at the step at which it was saved."""
    saved = sections["tube"]
    jacobians = JacobianSet(**saved["jacobians"])
    setting = Setting(jacobians=jacobians, **{field: restore(saved[field]) for field in _SETTING})
    error = TubeError(setting, saved["K"], saved["L"])
    relation = TubeRelation(error, saved["Q"], saved["weights"], saved["epsilon"])
    return restored_follower(sections, relation)
