//! Finds its way about Envoy's `/config_dump`, wherever each piece came from: the bootstrap or xDS.

use serde_json::Value;

pub struct Dump<'a>(pub &'a Value);

pub fn items(list: &Value) -> impl Iterator<Item = &Value> + Clone {
    list.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A protobuf duration, such as `0.200s`.
pub fn seconds(value: &Value) -> Option<f64> {
    value.as_str()?.strip_suffix('s')?.parse().ok()
}

/// The fields of an `Any`, if its type's name ends with `type_name`. It may be wrapped in a `TypedStruct`.
pub fn typed<'a>(any: &'a Value, type_name: &str) -> Option<&'a Value> {
    let (url, fields) = if text(&any["@type"]).ends_with(".TypedStruct") {
        (&any["type_url"], &any["value"])
    } else {
        (&any["@type"], any)
    };
    text(url).ends_with(type_name).then_some(fields)
}

impl<'a> Dump<'a> {
    fn all(&self, list: &'static str) -> impl Iterator<Item = &'a Value> + use<'a> {
        items(&self.0["configs"]).flat_map(move |section| items(&section[list]))
    }

    pub fn listeners(&self) -> impl Iterator<Item = &'a Value> + use<'a> {
        let dynamic = self.all("dynamic_listeners").map(|listener| &listener["active_state"]);
        self.all("static_listeners")
            .chain(dynamic)
            .map(|state| &state["listener"])
            .filter(|listener| listener.is_object())
    }

    pub fn cluster(&self, name: &str) -> Option<&'a Value> {
        let clusters = self.all("static_clusters").chain(self.all("dynamic_active_clusters"));
        clusters.map(|state| &state["cluster"]).find(|cluster| cluster["name"] == name)
    }

    pub fn is_dynamic_cluster(&self, name: &str) -> bool {
        self.all("dynamic_active_clusters").any(|state| state["cluster"]["name"] == name)
    }

    /// A connection manager's route tables. With scoped routes, any table may be its.
    pub fn route_tables(&self, manager: &'a Value) -> Vec<&'a Value> {
        let dynamic = self.all("dynamic_route_configs").map(|state| &state["route_config"]);
        match manager.get("route_config") {
            Some(inline) => vec![inline],
            None if manager.get("rds").is_some() => {
                dynamic.filter(|table| table["name"] == manager["rds"]["route_config_name"]).collect()
            }
            None => dynamic.collect(),
        }
    }

    /// An HTTP filter's `typed_config`, which may have come by ECDS.
    pub fn filter_config(&self, filter: &'a Value) -> &'a Value {
        let mut discovered = self.all("ecds_filters").map(|state| &state["ecds_filter"]);
        let source = if filter.get("config_discovery").is_some() {
            discovered.find(|found| found["name"] == filter["name"])
        } else {
            None
        };
        &source.unwrap_or(filter)["typed_config"]
    }
}
