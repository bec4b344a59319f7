"""Writers for the least that MNE needs to read a 4D run and a CTF data set."""

from struct import pack

import numpy as np

from meginv.meshes.surfaces import unit


def write_4d(folder, names, positions, normals, blocks, sfreq, epochs=None):
    """`blocks` yields (channels, samples). Channels beyond `positions` are electrodes."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config").write_bytes(_4d_config(names, positions, normals))
    with (folder / "c,rfDC").open("wb") as file:
        n_times = 0
        for block in blocks:
            file.write(block.T.astype(">f4").tobytes())
            n_times += block.shape[1]
        file.write(bytes(-file.tell() % 8))
        start, epochs = file.tell(), epochs or [n_times]
        file.write(pack(">h6xh2xi12xf16xih42x", 1, 3, len(epochs), 1 / sfreq, 1, len(names)))
        file.writelines(pack(">i52x", length) for length in epochs)
        file.writelines(pack(">16sh2xf40xi36x", name.encode(), n + 1, 1, n) for n, name in enumerate(names))
        file.write(pack(">60xi296xq", 10**9, start))  # one process, dated, with no steps
    return folder / "c,rfDC"


def _4d_config(names, positions, normals):
    frame = np.eye(4)
    frame[3, :3] = 1  # the last row holds scale factors
    parts = [pack(">58xh8xhh40x", len(names), 1, 2), frame.astype(">f8").tobytes()]
    for kind, size in ((b"B_E_table_used", 60), (b"B_weights_used", 204)):  # empty tables
        parts.append(pack(f">4x20s40xI36xi{size}x", kind, size, 2))
    for index, name in enumerate(names):
        is_coil = index < len(positions)
        label = name if is_coil else f"E{index}"
        parts.append(pack(">16shH4xff64x", label.encode(), index + 1, 1 if is_coil else 2, 1, 1))
        if is_coil:
            across = unit(np.cross(normals[index], [0.3, 0.5, 0.8]))
            frame[:3] = np.c_[across, np.cross(normals[index], across), normals[index], positions[index]]
        parts += [bytes(48), frame.astype(">f8").tobytes(), bytes(40 if is_coil else 32)]
    return b"".join(parts)


def write_ctf(folder, positions, normals, weights, trials, sfreq, localised=True):
    """Axial gradiometers, then reference magnetometers, whose `weights` have been subtracted at grade 3.

    `trials` has shape (n_trials, n_channels, n_times). The dewar's frame is the head's, 27 cm higher.
    """
    folder.mkdir(parents=True)
    (n_trials, n_channels, n_times), n_sensors = trials.shape, len(weights)
    names = [f"MLC{n + 11}-1" if n < n_sensors else f"BG{n}-1" for n in range(n_channels)]
    names = [name.encode() for name in names]
    header = [pack(">1288xih2xd8xh530x", n_times, n_channels, sfreq, n_trials), bytes(2)]
    header += [pack("32s", name) for name in names]
    to_dewar = np.array([[1, -1, 0], [1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5

    def in_dewar(point):
        return 100 * to_dewar @ point - [0, 0, 27]

    for index, (position, normal) in enumerate(zip(positions, normals, strict=True)):
        is_sensor = index < n_sensors
        header.append(pack(">h6xdd16xhh4x", 5 * is_sensor, 1e9, 1e8, 1, 3 * is_sensor))
        header.append(pack(">3d8x3d1224x", *in_dewar(position), *-to_dewar @ normal))
    header.append(pack(">h", n_sensors))
    for name, row in zip(names, weights, strict=False):
        references = b"".join(pack("31s", other) for other in names[n_sensors:])
        header.append(pack(">32s4s4xh1550s50d", name, b"G3BR", len(row), references, *np.resize(row, 50)))
    (folder / f"{folder.stem}.res4").write_bytes(b"".join(header))
    (folder / f"{folder.stem}.meg4").write_bytes(bytes(8) + np.rint(trials * 1e17).astype(">i4").tobytes())
    nose, ear = (0.105, 0.077) if localised else (0.08, 0.08)
    coils = {"nasion": [nose, 0, 0], "left ear": [0, ear, 0], "right ear": [0, -ear, 0]}
    (folder / f"{folder.stem}.hc").write_text(
        "".join(
            "measured {} coil position relative to {} (cm):\n\tx = {}\n\ty = {}\n\tz = {}\n".format(
                name, frame, *(in_dewar(np.array(point)) if frame == "dewar" else 100 * np.array(point))
            )
            for frame in ("dewar", "head")
            for name, point in coils.items()
        )
    )
    return folder
