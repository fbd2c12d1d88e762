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
 * The vehicle then brakes and holds its place; climb and descent stay free. The sender must send
 * empty frames too. 0 switches this off.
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
