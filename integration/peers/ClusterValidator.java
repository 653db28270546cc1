import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerExtensionsValidatorCallback;
import org.apache.kafka.common.security.oauthbearer.internals.unsecured.OAuthBearerUnsecuredValidatorCallbackHandler;

/** Takes unsigned tokens, but only with the two SASL extensions that Confluent Cloud asks for. */
public class ClusterValidator extends OAuthBearerUnsecuredValidatorCallbackHandler {
  @Override
  public void handle(Callback[] callbacks) throws UnsupportedCallbackException {
    super.handle(callbacks);
    for (Callback callback : callbacks) {
      if (callback instanceof OAuthBearerExtensionsValidatorCallback check
          && !check.inputExtensions().map().equals(
              java.util.Map.of("logicalCluster", "lkc-1", "identityPoolId", "pool-2"))) {
        check.error("logicalCluster", "is missing or wrong");
      }
    }
  }
}
