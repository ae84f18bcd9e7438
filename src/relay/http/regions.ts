type Geolocation = Pick<IncomingRequestCfProperties, "continent" | "longitude">;

/** The location hint nearest to a request. Without geolocation, as in local development, it is Eastern North America. */
export function regionOf(place: Partial<Geolocation> | undefined): DurableObjectLocationHint {
  const longitude = Number(place?.longitude);
  const regions: Record<string, DurableObjectLocationHint> = {
    NA: longitude < -100 ? "wnam" : "enam",
    SA: "sam",
    EU: longitude > 16 ? "eeur" : "weur",
    AF: "afr",
    AS: longitude < 63 ? "me" : "apac",
    OC: "oc",
  };
  return regions[place?.continent ?? ""] ?? "enam";
}
