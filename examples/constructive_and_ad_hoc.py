"""A constructive model beside two ad hoc Caputo models, with no births and no deaths.

Writes constructive_and_ad_hoc.png to the current folder.
"""

import matplotlib.pyplot as plt

import fracomp as fc
from fracomp.models import caputo_sir, ml_sir

models = {
    "Constructive: Mittag-Leffler stay": ml_sir(omega=3.5, alpha=0.8, beta=0.8, gamma=0),
    "Ad hoc: Caputo, one order": caputo_sir(alpha=0.8),
    "Ad hoc: Caputo, three orders": caputo_sir(alpha=(0.7, 0.8, 0.85), units="power"),
}
comparison = fc.compare(models, 400)
print(comparison)

figure, panels = plt.subplots(1, 3, figsize=(10, 3.1), sharey=True, layout="constrained")
for ax, (name, solution) in zip(panels, comparison.solutions.items(), strict=True):
    failed = [check for check, passed in comparison.audits[name].passed.items() if not passed]
    ax.plot(solution.t, solution.to_frame().sum(axis=1), "k:", label="total")
    verdict = f"fails the audit: {', '.join(failed)}" if failed else "passes the audit"
    solution.plot(ax=ax).set_title(f"{name}\n{verdict}", fontsize=11)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.get_legend().remove()
    ax.label_outer()
panels[0].legend(ncols=4, loc="upper center", columnspacing=1, handlelength=1.2)
figure.savefig("constructive_and_ad_hoc.png", dpi=90)
