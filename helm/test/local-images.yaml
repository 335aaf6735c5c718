# The images that scripts/local-images builds.
image: { repository: localhost/streamcut, tag: local }
redis:
  image: { repository: localhost/redis, tag: local }
demo:
  image: { repository: localhost/streamcut-demo, tag: local }
  envoyImage: { repository: localhost/envoy, tag: local }
