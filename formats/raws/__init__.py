"""Reading cameras' raw files and DNGs, writing DNGs, and checking that a rebuilt DNG means what its source did."""
