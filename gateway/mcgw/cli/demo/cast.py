"""Who is in the demo. Fire's users go by the names that partners know."""

SYSTEMS = ("police", "fire", "rail")

DISPATCH = "sip:dispatch@police.example"
TRAINEE = "sip:trainee@police.example"
CONTROL = "sip:control@rail.example"

ENGINE_1 = "sip:engine-1@fire.example"
ENGINE_2 = "sip:engine-2@fire.example"
INVESTIGATOR = "sip:investigator@fire.example"
#: A functional alias, held by engine-1, and a group of all three.
COMMANDER = "sip:incident-commander@fire.example"
CREW = "sip:crew@fire.example"

# `mcgw conformance` needs users in each state. The tour uses NO_FIX too.
TESTERS = ("sip:tester-1@police.example", "sip:tester-2@police.example")
SPARE = "sip:engine-3@fire.example"
OFFLINE = "sip:engine-4@fire.example"
NO_FIX = "sip:engine-5@fire.example"
IN_EMERGENCY = "sip:engine-6@fire.example"
UNKNOWN = "sip:engine-404@fire.example"

#: What fire itself calls each of its own.
INTERNAL = {
    ENGINE_1: "sip:u1001@fire.internal",
    ENGINE_2: "sip:u1002@fire.internal",
    INVESTIGATOR: "sip:u1099@fire.internal",
    COMMANDER: "sip:a01@fire.internal",
    CREW: "sip:g01@fire.internal",
    SPARE: "sip:u1003@fire.internal",
    OFFLINE: "sip:u1004@fire.internal",
    NO_FIX: "sip:u1005@fire.internal",
    IN_EMERGENCY: "sip:u1006@fire.internal",
    UNKNOWN: "sip:u1404@fire.internal",
}
#: Users of fire who have, at its LMS, the rights that these have at its border.
STAND_INS = {
    DISPATCH: "sip:u2001@fire.internal",
    TRAINEE: "sip:u2002@fire.internal",
    TESTERS[0]: "sip:u2003@fire.internal",
    TESTERS[1]: "sip:u2004@fire.internal",
}

RAIL_PRECISION_METRES = 1000
REPORT_SECONDS = 0.5
