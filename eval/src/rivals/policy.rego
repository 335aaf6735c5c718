# Admits a valid token whose session is not revoked. The keys and the deny list are data in OPA's memory.
package envoy.authz

default allow := {"allowed": false, "http_status": 401}

allow := {"allowed": true} if {
	token := trim_prefix(input.attributes.request.http.headers.authorization, "Bearer ")
	[valid, _, claims] := io.jwt.decode_verify(token, {"cert": data.provider.jwks, "iss": data.provider.issuer, "aud": "api"})
	valid
	not data.revoked[claims.sid]
}
