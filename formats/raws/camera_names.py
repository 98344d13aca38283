"""A camera's name as Adobe spells it in `UniqueCameraModel`. Editors choose their profiles by it."""

import re

#: How a make starts, in capitals, and Adobe's word for it.
_MAKERS = {
    **{name.upper(): name for name in "Canon Casio Fujifilm Hasselblad Kodak Leaf Leica Mamiya Minolta Nikon".split()},  # noqa: SIM905
    **{name.upper(): name for name in "Olympus Panasonic Pentax Ricoh Samsung Sigma Sinar Sony".split()},  # noqa: SIM905
    "EASTMAN KODAK": "Kodak",
    "KONICA MINOLTA": "Konica Minolta",
    "OM DIGITAL": "OM Digital Solutions",
    "PHASE ONE": "Phase One",
    "SEIKO EPSON": "Epson",
}
#: Canon sells one camera under several names; Adobe uses the European one.
_CANON_NAMES = {
    "100D": "Rebel SL1, Kiss X7",
    "200D": "Rebel SL2, Kiss X9",
    "250D": "Rebel SL3, Kiss X10, 200D II",
    "300D": "Rebel, Kiss",
    "350D": "Rebel XT, Kiss N",
    "400D": "Rebel XTi, Kiss X",
    "450D": "Rebel XSi, Kiss X2",
    "500D": "Rebel T1i, Kiss X3",
    "550D": "Rebel T2i, Kiss X4",
    "600D": "Rebel T3i, Kiss X5",
    "650D": "Rebel T4i, Kiss X6i",
    "700D": "Rebel T5i, Kiss X7i",
    "750D": "Rebel T6i, Kiss X8i",
    "760D": "Rebel T6s, 8000D",
    "77D": "9000D",
    "800D": "Rebel T7i, Kiss X9i",
    "850D": "Rebel T8i, Kiss X10i",
    "1000D": "Rebel XS, Kiss F",
    "1100D": "Rebel T3, Kiss X50",
    "1200D": "Rebel T5, Kiss X70",
    "1300D": "Rebel T6, Kiss X80",
    "2000D": "Rebel T7, Kiss X90, 1500D",
    "4000D": "Rebel T100, 3000D",
    "M50": "Kiss M",
    "M50 Mark II": "Kiss M2",
}
_ALIASES = {f"EOS {alias}".upper(): f"EOS {name}" for name, own in _CANON_NAMES.items() for alias in own.split(", ")}
_SPELLINGS = {
    "Canon": {r"(?i) DIGITAL\b": "", r"(?<=\d)m2$": " Mark II", r"(?<=\d)m3$": " Mark III"},
    "Nikon": {"_": " ", "COOLPIX": "Coolpix"},
    "Olympus": {r"(?<=\d)Mark": " Mark "},
    "OM Digital Solutions": {r"(?<=\d)Mark": " Mark "},
}


def maker_of(make: str) -> str:
    return next((name for start, name in _MAKERS.items() if make.upper().startswith(start)), make)


def unique_model(make: str, model: str) -> str:
    # Ricoh's Pentaxes have their brand in the model alone.
    maker = "Pentax" if model.upper().startswith("PENTAX") else maker_of(make)
    model = re.sub(rf"(?i)^{re.escape(maker)}\s+", "", model)
    for old, new in _SPELLINGS.get(maker, {}).items():
        model = re.sub(old, new, model)
    return f"{maker} {_ALIASES.get(model.upper(), model)}".strip() or "Unknown camera"
