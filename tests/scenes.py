"""Small mesh files, sensors and vehicles, as people write them."""

import json

import numpy as np

# No symmetry, so that any wrong turn or mirror image shows.
CORNERS = np.array([[0.0, 0, 0], [1, 0, 0.2], [1.2, 2, 0.2], [0.1, 1.5, 0.02]])
TRIANGLES = '<triangles count="2" material="m">{}<p>0 1 2 0 2 3</p></triangles>'
POLYLIST = '<polylist count="1">{}<vcount>4</vcount><p>0 1 2 3</p></polylist>'


def collada(nodes, primitive=TRIANGLES, asset="", libraries=""):
    """Its one geometry is placed by `<instance_geometry url="#g"/>`, for which `@` stands."""
    axes = "".join(f'<param name="{axis}" type="float"/>' for axis in "XYZ")
    faces = primitive.format('<input semantic="VERTEX" source="#v" offset="0"/>')
    return (
        '<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">'
        f'<asset>{asset}</asset><library_geometries><geometry id="g"><mesh><source id="p">'
        f'<float_array id="a" count="12">{" ".join(map(str, CORNERS.ravel()))}</float_array>'
        f'<technique_common><accessor source="#a" count="4" stride="3">{axes}</accessor>'
        '</technique_common></source><vertices id="v"><input semantic="POSITION" source="#p"/>'
        f"</vertices>{faces}</mesh></geometry></library_geometries>{libraries}"
        f'<library_visual_scenes><visual_scene id="s">{nodes}</visual_scene>'
        '</library_visual_scenes><scene><instance_visual_scene url="#s"/></scene></COLLADA>'
    ).replace("@", '<instance_geometry url="#g"/>')


def camera(inner="", near=0.02, pose="0.1 0 0 0 0 0", rate=15):
    return (
        f'<sensor name="eye" type="depth_camera"><pose>{pose}</pose>'
        f"<update_rate>{rate}</update_rate>"
        "<camera><horizontal_fov>1</horizontal_fov><image><width>80</width><height>60</height>"
        f"</image><clip><near>{near}</near><far>5</far></clip>{inner}</camera></sensor>"
    )


def lidar(samples=1, sweep=0, pose="0 0 0 0 1.5708 0"):
    return (
        f'<sensor name="beam" type="gpu_lidar"><pose>{pose}</pose><update_rate>10</update_rate>'
        f"<lidar><scan><horizontal><samples>{samples}</samples><min_angle>{-sweep}</min_angle>"
        f"<max_angle>{sweep}</max_angle></horizontal></scan><range><min>0.1</min><max>6</max></range>"
        "</lidar></sensor>"
    )


def write_vehicle(path, *sensors, extra=""):
    inertia = "".join(f"<i{axis}{axis}>1e-8</i{axis}{axis}>" for axis in "xyz")
    links = "".join(
        f'<link name="l{i}"><inertial><mass>1e-4</mass><inertia>{inertia}</inertia></inertial>{s}'
        f'</link><joint name="j{i}" type="fixed">'
        f"<parent>base_link</parent><child>l{i}</child></joint>"
        for i, s in enumerate(sensors)
    )
    path.write_text(
        '<sdf version="1.9"><model name="own"><include merge="true"><uri>model://x500</uri>'
        f"</include>{links}{extra}</model></sdf>"
    )
    return path


def write_multirotor(
    path,
    rotors=4,
    body="base_link",
    arm_m=0.25,
    cant_rad=0.0,
    thrust=1e-5,
    top_rad_s=1000,
    drag=8e-5,
    centre="0 0 0",
    axis="0 0 1",
    shape="<box><size>0.2 0.2 0.3</size></box>",
    extra="",
):
    """A body of 2 kg. Each rotor is canted about its arm, so as to add to the yaw of its drag."""

    def link(name, pose, mass_kg, moment, geometry, centre="0 0 0", inner=""):
        inertia = "".join(f"<i{axis}{axis}>{moment}</i{axis}{axis}>" for axis in "xyz")
        return (
            f'<link name="{name}"><pose>{pose}</pose><inertial><pose>{centre} 0 0 0</pose>'
            f"<mass>{mass_kg}</mass><inertia>{inertia}</inertia></inertial>"
            f'<collision name="c"><geometry>{geometry}</geometry></collision>{inner}</link>\n'
        )

    parts = link(body, "0 0 0 0 0 0", 2, 0.03, shape, centre, camera())
    for i in range(rotors):
        angle, spin = 2 * np.pi * (i + 0.5) / rotors, (-1) ** i
        pose = f"{arm_m * np.cos(angle)} {arm_m * np.sin(angle)} 0.05 {spin * cant_rad} 0 {angle}"
        parts += link(f"blade{i}", pose, 0.01, 1e-5, "<box><size>0.2 0.02 0.002</size></box>")
        parts += (
            f'<joint name="hub{i}" type="revolute"><parent>{body}</parent><child>blade{i}</child>'
            f"<axis><xyz>{axis}</xyz></axis></joint>"
            '<plugin filename="gz-sim-multicopter-motor-model-system"'
            f' name="gz::sim::systems::MulticopterMotorModel"><motorNumber>{i}</motorNumber>'
            f"<jointName>hub{i}</jointName><linkName>blade{i}</linkName>"
            f"<turningDirection>{'ccw' if spin > 0 else 'cw'}</turningDirection>"
            f"<motorConstant>{thrust}</motorConstant><maxRotVelocity>{top_rad_s}</maxRotVelocity>"
            f"<momentConstant>0.016</momentConstant><rotorDragCoefficient>{drag}"
            "</rotorDragCoefficient><commandSubTopic>motors</commandSubTopic>"
            "<motorType>velocity</motorType></plugin>\n"
        )
    path.write_text(f'<sdf version="1.9"><model name="own">{parts}{extra}</model></sdf>')
    return path


_KEYS = ("mass_kg", "rotors", "wheelbase_m", "propeller_m", "thrust_n")
TINY, HEXA, OCTO = (
    dict(zip(_KEYS, values, strict=True))
    for values in ((0.3, 4, 0.16, 0.076, 9), (3.5, 6, 0.68, 0.33, 75), (11, 8, 1.045, 0.38, 200))
)


def write_aircraft(path, aircraft, more=""):
    lines = [f"{key} = {json.dumps(value)}" for key, value in aircraft.items() if value is not None]
    path.write_text("\n".join(["[aircraft]", *lines, more]))
    return path
