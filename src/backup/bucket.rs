//! The place that holds one name's backups. Each call has a time-out, and shows as a wait.

use std::future::Future;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::Runtime;

use crate::base::{Error, Kind, Peer, Result, Stop, Waiting};

/// The library gives one request 30 seconds, and tries it again within this time.
const RETRY_WITHIN: Duration = Duration::from_secs(60);
/// Each call holds a piece in memory twice.
const CALLS_AT_ONCE: usize = 3;

pub struct Bucket {
    store: Box<dyn ObjectStore>,
    url: String,
    runtime: Runtime,
    stop: Stop,
}

impl Bucket {
    /// `name` is `output.name`. Credentials come from the environment. It connects to nothing.
    pub fn new(url: &str, name: &str, stop: &Stop) -> Result<Self> {
        let refused = |cause: &dyn std::fmt::Display| {
            Error::config(format!("the backups' URL cannot be used: {cause}"))
                .remedy("give s3://BUCKET/PATH, gs://BUCKET/PATH, az://CONTAINER/PATH or a folder")
        };
        let (scheme, rest) = url.split_once("://").unwrap_or(("file", url));
        let (host, path) = if scheme == "file" { ("", "") } else { rest.split_once('/').unwrap_or((rest, "")) };
        if rest.is_empty() || (scheme != "file" && (host.is_empty() || rest.contains(['@', '?']))) {
            return Err(refused(&"it is empty, or holds credentials, which belong in the environment"));
        }
        let (root, retry) = (
            format!("{scheme}://{host}"),
            RetryConfig { max_retries: 3, retry_timeout: RETRY_WITHIN, ..Default::default() },
        );
        let store: object_store::Result<Box<dyn ObjectStore>> = match scheme {
            "s3" => AmazonS3Builder::from_env().with_url(root).with_retry(retry).build().map(boxed),
            "gs" => GoogleCloudStorageBuilder::from_env().with_url(root).with_retry(retry).build().map(boxed),
            "az" => MicrosoftAzureBuilder::from_env().with_url(root).with_retry(retry).build().map(boxed),
            "file" => {
                std::fs::create_dir_all(rest).map_err(|error| refused(&format!("{rest}: {error}")))?;
                LocalFileSystem::new_with_prefix(rest).map(|it| boxed(it.with_fsync(true).with_automatic_cleanup(true)))
            }
            _ => return Err(refused(&format!("{scheme:?} is no kind of storage"))),
        };
        let prefix = Path::from_iter(path.split('/').chain([name]).filter(|part| !part.is_empty()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        Ok(Self {
            store: boxed(PrefixStore::new(store.map_err(|error| refused(&error))?, prefix)),
            url: url.to_owned(),
            runtime: runtime.map_err(|error| Error::internal(format!("cannot start a runtime: {error}")))?,
            stop: stop.clone(),
        })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// `None` if the object does not exist.
    async fn call<T>(&self, doing: &str, call: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let _waiting = Waiting::on(Peer::Bucket, format!("{doing} {}", self.url));
        let away = |cause: &dyn std::fmt::Display| {
            Error::new(Kind::Connection, format!("{doing} {}: {cause}", self.url))
                .remedy("check that the bucket exists and can be reached, and the credentials in the environment")
        };
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(2 * RETRY_WITHIN, call) => outcome.map_err(|error| away(&error))?,
            () = self.stop.requested() => return Err(Error::stopped()),
        };
        match outcome {
            Err(NotFound { .. }) => Ok(None),
            Err(error @ (PermissionDenied { .. } | Unauthenticated { .. })) => {
                Err(Error::config(format!("{doing} {}: {error}", self.url))
                    .remedy("let the credentials in the environment list, read, write and delete there"))
            }
            outcome => outcome.map(Some).map_err(|error| away(&error)),
        }
    }

    pub(super) fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(work)
    }

    /// Makes a few calls at a time, and shows `take` their results in order.
    pub(super) fn in_order<T>(
        &self,
        calls: impl Iterator<Item = impl Future<Output = Result<T>>>,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        self.wait(stream::iter(calls).buffered(CALLS_AT_ONCE).try_for_each(|it| std::future::ready(take(it))))
    }

    /// The objects below `prefix`, at any depth.
    pub(super) fn list(&self, prefix: &Path) -> Result<Vec<ObjectMeta>> {
        self.wait(async {
            let (mut listing, mut objects) = (self.store.list(Some(prefix)), Vec::new());
            while let Some(object) = self.call("listing", listing.try_next()).await?.flatten() {
                objects.push(object);
            }
            Ok(objects)
        })
    }

    /// The folders and the objects right below `prefix`.
    pub(super) fn children(&self, prefix: Option<&Path>) -> Result<(Vec<Path>, Vec<ObjectMeta>)> {
        let found = self.wait(self.call("listing", self.store.list_with_delimiter(prefix)))?;
        Ok(found.map(|it| (it.common_prefixes, it.objects)).unwrap_or_default())
    }

    pub(super) async fn get(&self, path: &Path) -> Result<Option<bytes::Bytes>> {
        self.call("reading from", async { self.store.get(path).await?.bytes().await }).await
    }

    pub(super) async fn put(&self, path: &Path, content: Vec<u8>) -> Result<()> {
        let missing = || Error::config(format!("{} does not exist", self.url)).remedy("create the bucket");
        self.call("writing to", self.store.put(path, content.into())).await?.map(drop).ok_or_else(missing)
    }

    pub(super) fn delete(&self, paths: impl Iterator<Item = Path>) -> Result<()> {
        self.in_order(paths.map(async |path| self.call("deleting from", self.store.delete(&path)).await), |_| Ok(()))
    }
}

fn boxed(store: impl ObjectStore) -> Box<dyn ObjectStore> {
    Box::new(store)
}
