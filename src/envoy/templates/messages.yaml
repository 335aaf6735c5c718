# messages mode: nothing passes without streamcut's word.
processing_mode:
  request_header_mode: SEND
  response_header_mode: SEND
  request_body_mode: STREAMED
  response_body_mode: STREAMED
  request_trailer_mode: SEND
  response_trailer_mode: SEND
# Without this, some releases hang a WebSocket's handshake.
send_body_without_waiting_for_header_response: true
