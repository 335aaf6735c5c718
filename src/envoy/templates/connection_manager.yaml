# Closes a cut HTTP/1.1 connection at once. A client that is still uploading may then miss an error reply.
delayed_close_timeout: 0s
# The default, 5 minutes, ends idle streams. Their routes need `timeout: 0s` too.
stream_idle_timeout: 86400s
