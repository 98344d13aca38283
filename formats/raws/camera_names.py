"""A camera's name as Adobe spells it in `UniqueCameraModel`. Editors choose their profiles by it."""

import re

_ONE_WORD_MAKERS = (
    *("Canon", "Casio", "Fujifilm", "Hasselblad", "Kodak", "Leaf", "Leica", "Mamiya", "Minolta", "Nikon"),
    *("Olympus", "Panasonic", "Pentax", "Ricoh", "Samsung", "Sigma", "Sinar", "Sony"),
)
#: Adobe's name for each maker, by the start of the EXIF `Make` in capitals.
_MAKERS = {
    **{name.upper(): name for name in _ONE_WORD_MAKERS},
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
#: The European name of a Canon model, by any of its other names in capitals.
_EUROPEAN_NAMES = {
    f"EOS {other_name}".upper(): f"EOS {european_name}"
    for european_name, other_names in _CANON_NAMES.items()
    for other_name in other_names.split(", ")
}
#: For each maker, regular expressions and their replacements, which turn the EXIF `Model` into Adobe's spelling.
_RESPELLINGS = {
    "Canon": {r"(?i) DIGITAL\b": "", r"(?<=\d)m2$": " Mark II", r"(?<=\d)m3$": " Mark III"},
    "Nikon": {"_": " ", "COOLPIX": "Coolpix"},
    "Olympus": {r"(?<=\d)Mark": " Mark "},
    "OM Digital Solutions": {r"(?<=\d)Mark": " Mark "},
}


def maker_name(make: str) -> str:
    """Return Adobe's name for an EXIF `Make`, such as "Nikon" for "NIKON CORPORATION". An unknown make is unchanged."""
    return next((name for prefix, name in _MAKERS.items() if make.upper().startswith(prefix)), make)


def unique_camera_model(make: str, model: str) -> str:
    """Return the value of DNG's `UniqueCameraModel` for a camera's EXIF `Make` and `Model`, as Adobe spells it."""
    # Ricoh's Pentaxes have their brand in the model alone.
    maker = "Pentax" if model.upper().startswith("PENTAX") else maker_name(make)
    model = re.sub(rf"(?i)^{re.escape(maker)}\s+", "", model)
    for expression, replacement in _RESPELLINGS.get(maker, {}).items():
        model = re.sub(expression, replacement, model)
    model = _EUROPEAN_NAMES.get(model.upper(), model)
    return f"{maker} {model}".strip() or "Unknown camera"
