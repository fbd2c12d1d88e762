// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

/**
 * Half-angle of the view that the velocity must stay in
 *
 * Set it a little inside the camera's horizontal half-angle. 0 drops the constraint.
 *
 * @unit deg
 * @min 0
 * @max 90
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_FOV_DEG, 25.0f);

/**
 * Silence after which the camera counts as dead
 *
 * The vehicle then stops, and may only creep (CBF_CREEP_SPEED); climb and descent stay free. The
 * sender must send empty frames too. 0 switches this off.
 *
 * @unit s
 * @min 0
 * @max 5
 * @decimal 2
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_CAM_TIMEOUT, 0.5f);

/**
 * How long near obstacles are remembered once they are out of view
 *
 * 0 switches the memory off. It needs CBF_MOVE_PTS.
 *
 * @unit s
 * @min 0
 * @max 30
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_MEM_TIME, 10.0f);

/**
 * Move stored obstacles with the vehicle between frames
 *
 * @boolean
 * @group Multicopter Position Control
 */
PARAM_DEFINE_INT32(CBF_MOVE_PTS, 1);

/**
 * Deceleration that the stopping rule counts on
 *
 * At most 0.8 of CBF_CLAMP_XY is used. 0 flies the paper's barrier in place of the rule.
 * It needs CBF_MOVE_PTS.
 *
 * @unit m/s^2
 * @min 0
 * @max 10
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_BRAKE, 2.4f);

/**
 * Longest time for which space that was seen to be free counts as free
 *
 * 0 lets the vehicle fly into space that it has not seen. It needs CBF_BRAKE and CBF_FOV_DEG.
 *
 * @unit s
 * @min 0
 * @max 120
 * @decimal 0
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_SEEN_TIME, 40.0f);

/**
 * Distance up to which the camera misses no obstacle
 *
 * 0 lets the vehicle fly into space that it has not seen.
 *
 * @unit m
 * @min 0
 * @max 5
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_RANGE, 5.0f);

/**
 * Speed of the step back that widens the view
 *
 * It is taken when only unseen space holds the vehicle from going ahead. With 0 the vehicle waits.
 *
 * @unit m/s
 * @min 0
 * @max 2
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_BACK_SPEED, 1.0f);

/**
 * Take a ceiling that is seen ahead to reach overhead
 *
 * It needs CBF_BRAKE.
 *
 * @boolean
 * @group Multicopter Position Control
 */
PARAM_DEFINE_INT32(CBF_CEILING, 1);

/**
 * Points that must lie near an unforeseen one for it to count
 *
 * It applies to a point that appears too near to stop for. The same point in an earlier frame is a
 * witness too. With 0 every point counts at once. It needs CBF_BRAKE.
 *
 * @min 0
 * @max 2
 * @group Multicopter Position Control
 */
PARAM_DEFINE_INT32(CBF_WITNESSES, 2);

/**
 * Speed at which a blind vehicle may creep
 *
 * With a dead camera the vehicle stops. It then flies at this speed, in any direction, once the pilot
 * has centred the sticks, and in Return and Land. With 0, Return cannot leave the place either.
 *
 * @unit m/s
 * @min 0
 * @max 2
 * @decimal 1
 * @group Multicopter Position Control
 */
PARAM_DEFINE_FLOAT(CBF_CREEP_SPEED, 0.5f);
