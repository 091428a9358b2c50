"""The look of the page. Each of Panel's parts is styled apart, so each kind has a sheet."""

INK, FAINT, RULE, ACCENT, ALARM = "#1f2933", "#5c6773", "#d9dee4", "#0072B2", "#a33c00"
FONT = "system-ui, sans-serif"

_BASE = f"""
:host {{ font-family: {FONT}; font-size: 13px; color: {INK}; --bokeh-base-font: {FONT};
  --bokeh-font-size: 13px; --base-font: {FONT}; --font-size: 13px }}
:focus-visible {{ outline: 2px solid {ACCENT} !important; outline-offset: 1px }}
"""
_UNSEEN = "position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%)"

TEXT = f"""{_BASE}
:host, :host > div {{ min-width: 0; width: 100%; overflow-wrap: anywhere }}
h1, h2, h3, p {{ margin: 0; font-size: inherit }}
h1 {{ font-size: 17px; white-space: nowrap }}
h1 span {{ font-weight: normal; color: {FAINT} }}
h2 {{ font-size: 15px }}
h3 {{ font-size: 12px; color: {FAINT} }}
.faint, .pin {{ color: {FAINT}; font-size: 12px }}
.alarm {{ color: {ALARM}; background: #fdf1e8; font-size: 12px; padding: 3px 8px; margin: 2px 0;
  border-left: 3px solid }}
.figures {{ display: flex; flex-wrap: wrap; gap: 2px 16px; align-items: flex-start;
  font-variant-numeric: tabular-nums }}
.r0 {{ flex: 1 0 110px; display: flex; flex-wrap: wrap; gap: 0 12px; align-items: baseline;
  white-space: nowrap }}
sub {{ line-height: 0 }}
.r0 b {{ font-size: 22px; line-height: 1.15 }}
.scroll {{ overflow: auto; max-height: 190px; flex: 100 1 250px }}
.wide {{ overflow-x: auto }}
table {{ border-collapse: collapse; width: 100%; font-size: 12px }}
th, td {{ padding: 1px 0 1px 8px; text-align: right; font-weight: normal; white-space: nowrap }}
th:first-child {{ text-align: left; padding: 0; white-space: normal }}
thead th {{ color: {FAINT}; border-bottom: 1px solid {RULE} }}
.evidence th, .evidence td {{ text-align: left; white-space: normal; vertical-align: top;
  padding-top: 4px; overflow-wrap: normal }}
.key {{ display: inline-block; width: 9px; height: 9px; border-radius: 2px; margin-right: 5px }}
.chip {{ display: inline-block; padding: 0 8px; margin: 2px 4px 0 0; border-radius: 9px;
  font-size: 12px; background: #e3f3ed }}
.pass {{ color: #00664a }}
.FAIL {{ color: {ALARM}; font-weight: bold }}
.untested {{ color: {FAINT} }}
.chip.untested {{ background: #eceff2 }}
.chip.FAIL {{ background: #fde6d6 }}
img {{ display: block; max-width: 100%; margin: 4px auto }}
progress {{ width: 90px; margin-left: 8px; vertical-align: middle; accent-color: {ACCENT} }}
math {{ font-size: 14px; width: max-content; margin: 8px 0; overflow-wrap: normal;
  font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math }}
mtd {{ text-align: left; padding: 2px 0 }}
mtd[columnalign=right] {{ text-align: right; text-align: -webkit-right }}
mtd mtd {{ padding-right: 1rem }}
"""

BUTTON = f"""{_BASE}
:host(.solid) .bk-btn.bk-btn-default, :host(.solid) .bk-btn.bk-btn-primary {{ font-size: 12px;
  padding: 3px 10px; border-radius: 5px; border: 1px solid #b9c2cb; min-height: 26px }}
:host(.solid) .bk-btn.bk-btn-default {{ background: #fff; color: {INK} }}
:host(.solid) .bk-btn.bk-btn-default:hover {{ background: #eef3f7 }}
:host(.solid) .bk-btn.bk-btn-primary {{ background: {ACCENT}; border-color: {ACCENT} }}
.bk-btn[disabled] {{ opacity: .45 }}
"""

FIELD = f"""{_BASE}
.bk-input-group {{ flex-direction: row; align-items: center; gap: 8px }}
label {{ overflow: hidden; text-overflow: ellipsis; white-space: nowrap; flex: none }}
.bk-input, select:not([multiple]).bk-input {{ min-height: 24px; height: 24px; font-size: 12px;
  padding-left: 6px; border-color: #b9c2cb; min-width: 0 }}
"""
BOX = f"""{FIELD}
label {{ flex: 1; font-weight: 600; white-space: normal; overflow-wrap: anywhere }}
.bk-input {{ min-height: 22px; height: 22px }}
.bk-input-container {{ width: 136px; flex: none }}
.bk-input {{ text-align: right; padding: 0 6px }}
"""
UNLABELLED = f"{FIELD} label {{ {_UNSEEN} }}"
LIMIT = f"""{UNLABELLED}
.bk-input {{ min-height: 18px; height: 18px; padding: 0 2px; font-size: 11px; text-align: center;
  color: {FAINT}; background: none; border: 0; border-bottom: 1px dotted #9aa5b1;
  border-radius: 0 }}
"""
SLIDER = f"""{_BASE}
.bk-slider-title {{ {_UNSEEN} }}
.noUi-target {{ background: #d3dae1; border: 0; box-shadow: none }}
.noUi-target.noUi-horizontal {{ height: 4px; margin: 7px 0 }}
.noUi-horizontal .noUi-handle {{ width: 14px; height: 14px; right: -7px; top: -5px; cursor: grab;
  border-radius: 50%; border: 0; box-shadow: none; background: {ACCENT} }}
.noUi-handle::before, .noUi-handle::after {{ display: none }}
"""
CHECKS = f"""{_BASE}
.bk-input-group.bk-inline {{ flex-wrap: wrap; gap: 2px 14px; max-height: 64px; overflow-y: auto;
  padding: 3px }}
.bk-input-group.bk-inline > label:not(:first-child) {{ margin-left: 0 }}
label {{ display: flex; align-items: center; white-space: nowrap }}
input[type=checkbox] {{ accent-color: {ACCENT}; margin: 0 5px 0 0 }}
:host {{ align-items: center }}
label > span, input + span {{ top: 0 !important; margin-left: 0 !important }}
"""
TICK = f"{CHECKS} span {{ {_UNSEEN} }}"

PAGE = {"background": "#f3f5f7", "overflow": "hidden"}
HEADER = {"background": "#fff", "border-bottom": f"1px solid {RULE}", "padding": "7px 14px"}
SIDEBAR = {"background": "#fff", "border-right": f"1px solid {RULE}", "padding": "10px 14px"}
SCROLLING = {"overflow-y": "auto", "overflow-x": "hidden", "min-height": "0"}
CARDS = {"padding": "0 10px 10px", "gap": "10px", "flex": "1"}
TITLE = {"flex": "1 1 170px", "width": "auto"}
# A card grows to the width of its diagram and equations, so that neither is shrunk or cut.
DETAILS = {"flex": "1 1 400px", "min-width": "auto", "max-width": "100%"}
CARD = {
    "background": "#fff",
    "border": f"1px solid {RULE}",
    "border-radius": "8px",
    "padding": "8px 12px",
    "gap": "6px",
}
