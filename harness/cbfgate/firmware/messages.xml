<messages>
  <message id="42501" name="TOF_OBSTACLES_CHUNK">
    <description>Up to 20 of one frame's obstacle points, in the body's FRD frame.</description>
    <field type="uint8_t" name="chunk_id">Place in the frame, from 0.</field>
    <field type="uint8_t" name="num_chunks">Chunks in the frame.</field>
    <field type="uint8_t" name="num_points_chunk">Points in use here.</field>
    <field type="uint32_t" name="num_points_total">Points in the frame.</field>
    <field type="float[20]" name="points_x">Metres forward.</field>
    <field type="float[20]" name="points_y">Metres to the right.</field>
    <field type="float[20]" name="points_z">Metres down.</field>
  </message>
  <message id="42502" name="CBF_DEBUG">
    <description>What one call of the safety filter did.</description>
    <field type="uint64_t" name="time_usec">Microseconds since boot.</field>
    <field type="uint32_t" name="cbf_duration">Microseconds that the call took.</field>
    <field type="uint8_t" name="qp_fail">1 if the solver found no answer.</field>
    <field type="float" name="h">The composite barrier.</field>
    <field type="float" name="h1">The barrier of one edge of the view.</field>
    <field type="float" name="h2">That of the other.</field>
    <field type="float[3]" name="input">The acceleration asked for.</field>
    <field type="float[3]" name="output">The acceleration allowed.</field>
    <field type="float[2]" name="slack">Given to the two edges.</field>
  </message>
</messages>
