"""Small mesh files, sensors and vehicles, as people write them."""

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
