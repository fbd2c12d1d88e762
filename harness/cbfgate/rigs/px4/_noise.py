"""How noisy real sensors are: one standard deviation, as PX4 v1.17's own simulation has it."""

from cbfgate import _native


def real_noise() -> _native.Noise:
    noise = _native.Noise()
    noise.force_m_s2, noise.rate_rad_s = 0.1, 0.01
    # The motors' vibration. PX4 draws it as white noise, which adds up to unreal motion.
    noise.shake_m_s2, noise.shake_rad_s = (0.5, 1.7, 1.4), (0.14, 0.07, 0.03)
    noise.field_gauss, noise.pressure_hpa = (0.02, 0.02, 0.03), 0.01
    noise.position_m, noise.velocity_m_s = (0.2, 0.2, 0.5), (0.06, 0.077, 0.158)
    noise.level_error_cm, noise.vertical_error_cm = 90, 178
    return noise
