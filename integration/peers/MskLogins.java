import java.io.IOException;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.atomic.AtomicBoolean;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/**
 * Makes a broker judge logins as MSK does, with MSK's words for a refusal.
 *
 * <p>The JAAS options "python", "checker" and "region" say how to run check_msk_token.py. A session
 * token is "until/" and the second at which it expires.
 */
public final class MskLogins implements AuthenticateCallbackHandler {
  private record Session(String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
      implements OAuthBearerToken {}

  private static final Map<String, Session> CHECKED = new HashMap<>();
  private static final AtomicBoolean HAS_THROTTLED = new AtomicBoolean();
  private Map<String, ?> options;

  @Override
  public void configure(Map<String, ?> settings, String mechanism, List<AppConfigurationEntry> entries) {
    options = entries.get(0).getOptions();
  }

  @Override
  public void handle(Callback[] callbacks) throws IOException, UnsupportedCallbackException {
    if (!(callbacks[0] instanceof OAuthBearerValidatorCallback login)) {
      throw new UnsupportedCallbackException(callbacks[0]);
    }
    Session session = check(login.tokenValue());
    if (session == null) {
      login.error("Access denied", null, null);
    } else if (!HAS_THROTTLED.getAndSet(true)) {
      login.error("Too many connects", null, null);
    } else if (session.lifetimeMs() < System.currentTimeMillis() + 1000) {
      login.error("Session too short", null, null);
    } else {
      login.token(session);
    }
  }

  private Session check(String token) throws IOException {
    synchronized (CHECKED) {
      if (!CHECKED.containsKey(token)) {
        ProcessBuilder checker = new ProcessBuilder(option("python"), "-B", option("checker"), token, option("region"));
        byte[] said = checker.redirectError(ProcessBuilder.Redirect.INHERIT).start().getInputStream().readAllBytes();
        String[] words = new String(said).strip().split(" until/");
        CHECKED.put(
            token, words.length < 2 ? null : new Session(token, Set.of(), Long.parseLong(words[1]) * 1000, words[0], null));
      }
      return CHECKED.get(token);
    }
  }

  private String option(String name) {
    return options.get(name).toString();
  }

  @Override
  public void close() {}
}
