"""The check that a run passes before it succeeds.

x is a minimum if f curves up around it, and the Newton decrement ½ gᵀH⁻¹g is under the rounding
error of f. Probes measure both, in these stages:

    UNITS → ONWARD → BACK → CONJUGATE, … → OPPOSITE → JUDGING

ONWARD and BACK are only for variables that seem idle, and OPPOSITE for a direction along which f is
no parabola. A lower probe ends the check at once, and the steps go on from there.
A true Hessian that proves a minimum leads from UNITS straight to JUDGING.
JUDGING gives a verdict, or asks for more steps. If those are a `detour`, and gain nothing, the next
check gives the verdict as it begins. In a narrow valley a repeated check is *fine*: its probes are
far shorter, and go by the gradients alone. There one such check comes before the verdict.
"""
