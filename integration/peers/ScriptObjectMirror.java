package jdk.nashorn.api.scripting;

/** Java 15 dropped this class. Maxwell tests each value against it, and with no script needs no more of it. */
public final class ScriptObjectMirror {}
