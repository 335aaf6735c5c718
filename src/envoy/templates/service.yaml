connect_timeout: 5s
circuit_breakers:
  thresholds:
    - { max_connections: 1000000, max_requests: 1000000, max_pending_requests: 1000000 }
load_assignment:
  cluster_name: service
  endpoints:
    - lb_endpoints:
        - endpoint:
            address:
              socket_address: { address: 127.0.0.1, port_value: 8080 }
