# The filters that Istio makes of an AuthorizationPolicy with `action: CUSTOM`, one rule that matches every request,
# and an `envoyExtAuthzGrpc` provider. Written after Istio's source; no control plane produced this file.
# The RBAC filter decides nothing. It marks the requests that the policy matches, and ext_authz looks for the mark.
- name: envoy.filters.http.rbac
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC
    shadow_rules_stat_prefix: istio_ext_authz_
    shadow_rules:
      action: DENY
      policies:
        istio-ext-authz-ns[demo]-policy[deny-list]-rule[0]:
          permissions: [{ and_rules: { rules: [{ any: true }] } }]
          principals: [{ and_ids: { ids: [{ any: true }] } }]
- name: envoy.filters.http.ext_authz
  typed_config:
    "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
    transport_api_version: V3
    status_on_error: { code: Forbidden }
    grpc_service:
      envoy_grpc: { cluster_name: authoriser, authority: deny-list.demo.svc.cluster.local }
      timeout: 600s
    filter_enabled_metadata:
      filter: envoy.filters.http.rbac
      path: [{ key: istio_ext_authz_shadow_effective_policy_id }]
      value: { string_match: { prefix: istio-ext-authz } }
