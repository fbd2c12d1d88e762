"""What PX4 must log so that a flight can be judged, and flown again, from its log alone."""

from collections.abc import Iterable, Mapping

POINTS_TOPIC = "tof_obstacles_chunk"
FILE_ON_THE_CARD = "etc/logging/logger_topics.txt"
HOW_TO_LOG = (
    f"To log them, write the output of `cbfgate topics` to {FILE_ON_THE_CARD} on the autopilot's "
    "SD card, and reboot. The firmware needs no change"
)
# By the least interval in milliseconds. The file replaces PX4's own list, so it also has what the
# usual tools for reviewing a log read.
_TOPICS = {
    0: f"""{POINTS_TOPIC} cbf_debug sensor_combined event vehicle_command vehicle_command_ack
        vehicle_status vehicle_control_mode vehicle_land_detected actuator_armed failsafe_flags
        failure_detector_status home_position mission_result parameter_update takeoff_status
        manual_control_switches estimator_event_flags estimator_status_flags""",
    20: """vehicle_local_position vehicle_attitude trajectory_setpoint manual_control_setpoint
        vehicle_angular_velocity vehicle_rates_setpoint vehicle_thrust_setpoint
        vehicle_torque_setpoint vehicle_local_position_setpoint""",
    50: "vehicle_acceleration vehicle_attitude_setpoint",
    100: """actuator_motors actuator_outputs offboard_control_mode hover_thrust_estimate
        obstacle_distance obstacle_distance_fused collision_constraints vehicle_visual_odometry
        vehicle_gps_position distance_sensor""",
    200: """position_setpoint_triplet vehicle_global_position vehicle_air_data vehicle_magnetometer
        battery_status esc_status input_rc control_allocator_status rate_ctrl_status
        estimator_status estimator_innovations estimator_innovation_test_ratios""",
    1000: """cpuload task_stack_info system_power telemetry_status vehicle_imu_status wind
        estimator_states estimator_sensor_bias vehicle_constraints""",
}
OF_A_SIMULATOR = ("vehicle_local_position_groundtruth", "vehicle_attitude_groundtruth")


def in_full(others: Iterable[str] = ()) -> dict[str, int]:
    """The least interval of each topic. Every sample of the `others` is logged."""
    usual = {topic: ms for ms, topics in _TOPICS.items() for topic in topics.split()}
    return usual | dict.fromkeys(filter(None, others), 0)


def as_file(intervals_ms: Mapping[str, int]) -> str:
    """The text of logger_topics.txt. It names only the first instance of each topic, as PX4 would
    else reserve ten and run out of places."""
    return "".join(f"{topic} {ms} 0\n" for topic, ms in intervals_ms.items())
