// The same code as on JSR, from the same authors.
export { Eta } from "eta";
