# headers mode: payloads never leave Envoy. Asking for trailers keeps the channel open.
processing_mode:
  request_header_mode: SEND
  response_header_mode: SKIP
  request_body_mode: NONE
  response_body_mode: NONE
  request_trailer_mode: SKIP
  response_trailer_mode: SEND
