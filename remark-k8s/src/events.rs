//! Tells a pod's owner what is wrong with its annotations, by an event on the pod.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use k8s_openapi::api::core::v1::{Event, EventSource, ObjectReference};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Api, ObjectMeta, PostParams};
use kube::{Client, Error};
use tokio::sync::watch::Receiver;
use tokio::time::timeout;
use tracing::warn;

use crate::pod::{Pod, Pods};

/// An event that could not be made is tried again after this long.
const RETRY: Duration = Duration::from_secs(10);

pub async fn report(client: Client, node: String, mut pods: Receiver<Option<Pods>>) {
    let mut reported = BTreeSet::new();
    loop {
        let due: Vec<_> = (pods.borrow_and_update().iter().flatten())
            .flat_map(|(uid, pod)| pod.complaints.iter().map(|it| event(&node, uid, pod, it)))
            .collect();
        let earlier = std::mem::take(&mut reported);
        for event in due {
            let name = event.metadata.name.clone();
            if earlier.contains(&name) || create(&client, &event).await {
                reported.insert(name);
            }
        }
        if let Ok(Err(_closed)) = timeout(RETRY, pods.changed()).await {
            return;
        }
    }
}

async fn create(client: &Client, event: &Event) -> bool {
    let namespace = event.metadata.namespace.as_deref().unwrap_or_default();
    let api: Api<Event> = Api::namespaced(client.clone(), namespace);
    match timeout(RETRY, api.create(&PostParams::default(), event)).await {
        Ok(Ok(_)) => return true,
        Ok(Err(Error::Api(status))) if status.code == 409 => return true,
        Ok(Err(error)) => warn!("cannot make an event in {namespace}: {error}"),
        Err(_) => warn!("cannot make an event in {namespace}: the API server does not answer"),
    }
    false
}

/// Its name follows from its contents, so an agent that starts again makes no second one.
fn event(node: &str, uid: &str, pod: &Pod, complaint: &str) -> Event {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(complaint);
    let (namespace, now) = (Some(pod.namespace.clone()), Some(Time(Timestamp::now())));
    Event {
        metadata: ObjectMeta {
            name: Some(format!("remark.{uid}.{hash:x}")),
            namespace: namespace.clone(),
            ..ObjectMeta::default()
        },
        involved_object: ObjectReference {
            api_version: Some("v1".into()),
            kind: Some("Pod".into()),
            namespace,
            name: Some(pod.name.clone()),
            uid: Some(uid.into()),
            ..ObjectReference::default()
        },
        type_: Some("Warning".into()),
        reason: Some("InvalidBandwidth".into()),
        message: Some(complaint.into()),
        source: Some(EventSource { component: Some("remark".into()), host: Some(node.into()) }),
        first_timestamp: now.clone(),
        last_timestamp: now,
        count: Some(1),
        ..Event::default()
    }
}
