"""Which of MAVSDK's frames ask the autopilot something, and which frames answer them."""

import struct

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import Frame

COMMANDS = (mavlink.MAVLINK_MSG_ID_COMMAND_LONG, mavlink.MAVLINK_MSG_ID_COMMAND_INT)
_COMMAND, _ACK = struct.Struct("<28xH"), struct.Struct("<HB")
# MAVSDK sends these by itself, whenever one of its plugins wakes up.
_UNASKED = (mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL)
_PARAM_ERROR = 345
_TO_A_PARAMETER = (mavlink.MAVLINK_MSG_ID_PARAM_VALUE, _PARAM_ERROR)
_TO_AN_UPLOAD = (
    mavlink.MAVLINK_MSG_ID_MISSION_REQUEST,
    mavlink.MAVLINK_MSG_ID_MISSION_REQUEST_INT,
    mavlink.MAVLINK_MSG_ID_MISSION_ACK,
)
_ANSWERS: dict[int, tuple[int, ...]] = {
    mavlink.MAVLINK_MSG_ID_PARAM_REQUEST_READ: _TO_A_PARAMETER,
    mavlink.MAVLINK_MSG_ID_PARAM_SET: _TO_A_PARAMETER,
    mavlink.MAVLINK_MSG_ID_MISSION_COUNT: _TO_AN_UPLOAD,
    mavlink.MAVLINK_MSG_ID_MISSION_ITEM_INT: _TO_AN_UPLOAD,
    mavlink.MAVLINK_MSG_ID_MISSION_ACK: _TO_AN_UPLOAD,  # by which MAVSDK asks for integer items
}
_OF_A_SCRIPT: dict[int, tuple[int, ...]] = {
    mavlink.MAVLINK_MSG_ID_MISSION_CLEAR_ALL: (mavlink.MAVLINK_MSG_ID_MISSION_ACK,),
    mavlink.MAVLINK_MSG_ID_MISSION_SET_CURRENT: (mavlink.MAVLINK_MSG_ID_MISSION_CURRENT,),
    mavlink.MAVLINK_MSG_ID_MISSION_REQUEST_LIST: (mavlink.MAVLINK_MSG_ID_MISSION_COUNT,),
    mavlink.MAVLINK_MSG_ID_MISSION_REQUEST_INT: (mavlink.MAVLINK_MSG_ID_MISSION_ITEM_INT,),
}
_EVERY_ANSWER = {mavlink.MAVLINK_MSG_ID_COMMAND_ACK}.union(*(_ANSWERS | _OF_A_SCRIPT).values())


def is_request(frame: Frame) -> bool:
    """Whether the frame is a request that a call of the Drone's can have caused."""
    if frame.message_id in COMMANDS:
        return command_of(frame) not in _UNASKED
    return frame.message_id in _ANSWERS


def is_repeat(frame: Frame, earlier: Frame) -> bool:
    """Whether the frame is MAVSDK's retry of `earlier`. A command's count of tries is ignored."""
    size = 32 if frame.message_id == mavlink.MAVLINK_MSG_ID_COMMAND_LONG else 255
    return (frame.message_id, frame.payload(size)) == (earlier.message_id, earlier.payload(size))


def is_answer(frame: Frame, request: Frame) -> bool:
    if request.message_id not in COMMANDS:
        return frame.message_id in (_ANSWERS | _OF_A_SCRIPT)[request.message_id]
    if frame.message_id != mavlink.MAVLINK_MSG_ID_COMMAND_ACK:
        return False
    command, result = _ACK.unpack(frame.payload(_ACK.size))
    return bool(command == command_of(request) and result != mavlink.MAV_RESULT_IN_PROGRESS)


def wants_an_answer(frame: Frame) -> bool:
    if frame.message_id == mavlink.MAVLINK_MSG_ID_MISSION_ACK:  # which may also end a download
        return bool(frame.payload(3)[2] != mavlink.MAV_MISSION_ACCEPTED)
    return frame.message_id in (*COMMANDS, *_ANSWERS, *_OF_A_SCRIPT)


def may_answer(frame: Frame) -> bool:
    return frame.message_id in _EVERY_ANSWER


def unsupported(answer: Frame, request: Frame) -> int | None:
    """The command's number, if the autopilot has answered a script's request as unsupported."""
    if request.message_id in COMMANDS and is_request(request) and is_answer(answer, request):
        command, result = _ACK.unpack(answer.payload(_ACK.size))
        return int(command) if result == mavlink.MAV_RESULT_UNSUPPORTED else None
    return None


def command_of(frame: Frame) -> int:
    return int(_COMMAND.unpack(frame.payload(_COMMAND.size))[0])
