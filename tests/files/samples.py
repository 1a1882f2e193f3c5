"""Small files written for the tests, in the layouts of instruments and of frequency responses."""

import numpy as np

ROWS = "-2.0e-03,0.5,-1.25\n0.0e+00,1.5,2\n2.0e-03,-0.25,3\n"
UNTIMED = "0.5,-1.25\n1.5,2\n-0.25,3\n"
TEKTRONIX = (
    "Model,MSO0\nChannel,CH1,CH2\n\nHorizontal Units,s,s\nSample Interval,2e-3,2e-3\n"
    "Record Length,3,3\nZero Index,1.0,1.0\nVertical Units,V,V\n,,\nLabel,,\n"
)
INFINIIUM = (
    ",Channel 1,Channel 2\nRevision:,0,0\nPoints:,3,3\nXInc:,2.0E-03,2.0E-03\n"
    "XOrg:,-2.0E-03,-2.0E-03\nXUnits:,second,second\nYUnits:,Volt,Volt\nData:,\n"
)


def labview(x_columns):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t,\n"
        f"X_Columns\t{x_columns}\nTime\t08:00:00,5\n***End_of_Header***\t\n"
    )


def labview_segment(x_columns, start="-0,002"):
    gap = "\t\t" if x_columns == "Multi" else "\t"
    settings = {"Samples": (3, 3), "Y_Unit_Label": ("kN", "m/s"), "X_Dimension": ("Time", "Time")}
    settings |= {"X0": (start, start), "Delta_X": ("0,002000", "0,002000")}
    rows = [("X_Value", "Force", "Speed\tComment")]
    rows += [("-0,002", "0,0005", "-1,250"), ("0", "0,0015", "2\tok"), ("0,002", "-0,00025", "3")]
    form = {"No": "\t{1}\t{2}\n", "One": "{0}\t{1}\t{2}\n", "Multi": "{0}\t{1}\t{0}\t{2}\n"}
    return (
        "\t\nChannels\t2\t\t\n"
        + "".join(f"{name}\t{a}{gap}{b}\t\n" for name, (a, b) in settings.items())
        + "***End_of_Header***\t\t\t\n"
        + ("X_Value" if x_columns == "No" else "")
        + "".join(form[x_columns].format(*row) for row in rows)
    )


# The content, then time, input and output by name, and by position.
FIRST = (0, 1, 2)
INSTRUMENTS = {
    "Keysight": (
        "x-axis,1,4\nsecond,Volt,Volt\n-4.0E-03,,\n-2.0E-03,+500.0E-03,-1.25E+00\n"
        "+0.0E+00,+1.5E+00,+2.0E+00\n+2.0E-03,-250.0E-03,+3.0E+00\n+4.0E-03,,\n",
        ("x-axis", "1", "4"),
        FIRST,
    ),
    "Keysight, settings": (INFINIIUM + ROWS, ("time", "Channel 1", "Channel 2"), FIRST),
    "Keysight, time tags": (
        INFINIIUM.replace("Data:,", "Time Tags (Channel 1),Channel 1,Channel 2") + ROWS,
        ("Time Tags", "Channel 1", "Channel 2"),
        FIRST,
    ),
    "Keysight, no time": (INFINIIUM + UNTIMED, ("t", "Channel 1", "Channel 2"), ("t", 0, 1)),
    "Rigol, timed": (",CH1,CH2\nSecond,Volt,Volt\n" + ROWS, ("t", "CH1", "CH2"), FIRST),
    "Rigol, no units": ("X,CH 1 (V),CH 2 (V)\n" + ROWS, ("X", "CH1", "CH2"), FIRST),
    "Rigol, joined units": ("Time(s),CH1V,CH2V\n" + ROWS, ("Time", "CH1", "CH2V"), FIRST),
    "Rigol, paired": (
        "X(CH1),CH1,X(CH2),CH2\nSecond,Volt,Second,Volt\n"
        "-2e-3,0.5,-2e-3,-1.25\n0,1.5,0,2\n2e-3,-0.25,2e-3,3\n",
        ("X(CH1)", "CH1", "CH2"),
        (0, 1, 3),
    ),
    "Rigol, counted": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.2e-02,2.0e-03,\n"
        "5,0.5,-1.25,\n6,1.5,2,\n7,-0.25,3,\n",
        ("X", "CH1", "CH2"),
        FIRST,
    ),
    "Rigol, untimed": (
        "CH1V,CH2V,t0 =-2.0e-03s, tInc = 2.0e-03,\n" + UNTIMED.replace("\n", ",,\n"),
        ("t", "CH1", "CH2"),
        ("t", 0, 1),
    ),
    "Tektronix, above": (TEKTRONIX + "TIME,CH1,CH2\n" + ROWS, ("TIME", "CH1", "CH2"), FIRST),
    "Tektronix, no time": (TEKTRONIX + "CH1,CH2\n" + UNTIMED, ("t", "CH1", "CH2"), ("t", 0, 1)),
    "Tektronix, above each": (
        "Model,MDO0\nHorizontal Units,s,,Horizontal Units,s\nRecord Length,3,,Record Length,3\n"
        "TIME,CH1,,TIME,CH2\n-2e-3,0.5,,-2e-3,-1.25\n0,1.5,,0,2\n2e-3,-0.25,,2e-3,3\n",
        ("TIME", "CH1", "CH2"),
        (0, 1, 4),
    ),
    "Tektronix, beside": (
        '"Record Length",3,"Points",-0.002,0.5,,Record Length,3,,-0.002,-1.25,\n'
        "Source,CH1,,  0.000,  1.5,,Source,CH2,,0.000,2.0,\n"
        ",,,0.002,-0.25,,,,,0.002,3,\n",
        ("time", "CH1", "CH2"),
        (3, 4, 10),
    ),
    "Siglent, above": (
        "Record Length,Analog:3\nSample Interval,CH1:0.002 CH2:0.002\n"
        "Vertical Scale,CH1:1.00,CH2:2.00\nHorizontal Units,ms\nHorizontal Scale,1.0\n"
        "Source,CH1,CH2\nSecond,Value,Value\n" + ROWS,
        ("Source", "CH1", "CH2"),
        FIRST,
    ),
    "Siglent, no names": (
        "Record Length,Analog:3\nSample Rate,500.0\nVertical Scale,CH1: 1.00,CH3: 2.00\n"
        "Horizontal Scale, 0.001\nSecond,Volt,Volt\n" + ROWS,
        ("Second", "CH1", "CH3"),
        FIRST,
    ),
    "Siglent, beside": (
        "Record Length,3,,Source,CH1,CH2\nSample Interval,0.002,,Second,Volt,Volt\n"
        "Vertical Unit,CH1:V CH2:V,,-0.002,0.5,-1.25\nHorizontal Units,ms,,0,1.5,2\n"
        ",,,0.002,-0.25,3\n",
        ("Second", "CH1", "CH2"),
        (3, 4, 5),
    ),
    "PicoScope": (
        "Zeit;Kanal A;Kanal B\n(ms);(V);(mV)\n\n"
        "-2,0;0,5;-1250,0\n0,0;1,5;2000,0\n2,0;-0,25;3000,0\n",
        ("Zeit", "Kanal A", "Kanal B"),
        FIRST,
    ),
    "PicoScope, Russian": (
        "Время;Канал A;Канал B\n(мкс);(кВ);(мВ)\n\n"
        "-2000;0,0005;-1250,0\n0,0;0,0015;2000,0\n2000;-0,00025;3000,0\n",
        ("t", "Канал A", "Канал B"),
        FIRST,
    ),
    **{
        f"LabVIEW, {name}": (
            labview(x_columns) + labview_segment(x_columns),
            ("X_Value", "Force", "Speed"),
            (0, 1, last),
        )
        for name, x_columns, last in [("no time", "No", 2), ("one", "One", 2), ("each", "Multi", 3)]
    },
}

TOUCHSTONE_2 = """! a two-port
[Version] 2.0
# MHz Z RI R 50
[Number of Ports] 2
[Two-Port Data Order] 12_21
[Number of Frequencies] 2
[Number of Noise Frequencies] 1
[Reference] 50
  75
[Begin Information]
[Maker] 7
[End Information]
[Network Data]
1 11 1 12 2
  21 3 22 4
2 11 5 12 6 21 7 22 8
[Noise Data]
5 0.5 0.1 10 0.2
[End]
"""


def uff_record(values, response=(1, 3), reference=(1, 3), binary=False, **options):
    """One dataset 58 with `values` from 10 Hz on in steps of 5, laid out as the format says."""
    o = {"function": 4, "abscissa": 18, "unit": "Hz", "step": 5, "type": 6, "entity": "NONE"}
    o |= options
    numbers = np.asarray(values, complex).view(float)
    lines = ["    -1", "    58", *["NONE"] * 5]
    if binary:
        lines[1] += f"b{1:6}{2:6}{11:12}{numbers.nbytes:12}{0:6}{0:6}{0:12}{0:12}"
    dofs = "".join(f" {o['entity']:10}{node:10}{way:4}" for node, way in (response, reference))
    lines.append(f"{o['function']:5}{0:10}{0:5}{0:10}{dofs}")
    lines.append(f"{o['type']:10}{len(values):10}{1:10}{10:13.5e}{o['step']:13.5e}{0:13.5e}")
    for kind, unit in [(o["abscissa"], o["unit"]), (12, "g"), (13, "N"), (0, "NONE")]:
        lines.append(f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}")
    rows = ["".join(f"{x:20.12e}" for x in numbers[k : k + 4]) for k in range(0, len(numbers), 4)]
    body = numbers.astype("<f8").tobytes() if binary else "\n".join([*rows, ""]).encode()
    return "\n".join([*lines, ""]).encode() + body + b"    -1\n"
